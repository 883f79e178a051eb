"""A disarm passes whatever else was sent, and a rig may name its controllers."""

import os
from types import SimpleNamespace

import pytest

from bench.support.floods import ask, peers, send_frames
from reflexd.client import InputError
from reflexd.client.wire import decode
from reflexd.config.publish import PublishSettings
from reflexd.core.settings import parse
from reflexd.daemon.arming import Arming
from reflexd.daemon.requests import Backlog, Request
from tests.daemon.service.test_bridges import device
from tests.support import link
from tests.support.live import daemon, pulse_rig, write_rig
from tests.support.processes import background, reflexd, wait_until


def reply(peer):
    return decode(peer.recv_multipart()[1:])


def test_a_disarm_passes_a_request_of_very_many_frames(loop):
    """Read at leisure, these frames would outlast the socket's patience of a minute."""
    _, live = loop
    with peers(live.endpoints["control"]) as (peer,):
        send_frames(peer, 1_000_000)
        ask(peer, "disarm")
        replies = dict([reply(peer), reply(peer)])
    assert "two frames" in replies["error"]["error"] and not replies["disarm"]["armed"]


def test_a_disarm_passes_waiting_requests_and_voids_an_arm_among_them(loop):
    _, live = loop
    with peers(live.endpoints["control"]) as (peer,):
        for _ in range(200):
            ask(peer, "ping")
        ask(peer, "arm")
        ask(peer, "disarm")
        replies = [reply(peer) for _ in range(202)]
    commands = [command for command, _ in replies]
    assert commands.index("disarm") < 200 and commands.count("ping") == 200
    assert "a disarm came after" in replies[-1][1]["error"]
    assert not live.status()["armed"] and live.control.arm()["armed"]


def test_a_disarm_passes_a_reload_that_hangs(loop, tmp_path):
    _, live = loop
    os.mkfifo(slow := tmp_path / "slow.toml")
    with peers(live.endpoints["control"]) as (peer,):
        ask(peer, "reload", path=str(slow))
        ask(peer, "disarm")
        try:
            assert reply(peer)[0] == "disarm"
        finally:
            keeper = os.open(slow, os.O_RDWR)
            slow.unlink()
            os.close(keeper)
        assert not reply(peer)[1]["ok"]


def test_a_peer_that_has_gone_is_still_obeyed_but_no_status_is_made_for_it(loop):
    _, live = loop
    before = live.control.request("status")["seq"]
    with peers(live.endpoints["control"]) as (peer,):
        for _ in range(3000):
            ask(peer, "status")
        ask(peer, "disarm")
        while reply(peer)[0] != "disarm":  # Now all of them have been read.
            pass
        ask(peer, "arm")
        peer.linger = 60_000
    wait_until(lambda: live.control.request("ping")["armed"], "the last request")
    assert live.control.request("status")["seq"] - before < 1000


def test_a_peer_that_floods_leaves_room_for_others():
    backlog = Backlog()
    for peer in range(20):
        request = Request([bytes([peer])], [b"mark", bytes(60_000)], "operator", 0)
        taken = sum(backlog.add(request) for _ in range(200))
        assert 1 <= taken < 100


def test_the_rig_names_its_controllers(tmp_path):
    table = '[publish]\nrequire_controllers = ["exo", "stim"]\nrequire_controller_ms = 2000\n'
    rig = write_rig(tmp_path, pulse_rig("absent") + table)
    with daemon(rig, "--arm") as live, device(tmp_path / "port"):
        at = live.endpoints["control"]
        with link.blocking_controller(at, name="logger"), link.blocking_controller(at, name="exo"):
            wait_until(lambda: live.status()["missing_controllers"] == ["stim"])
            link.conforms("reply.status", live.status())
            with pytest.raises(
                InputError, match=r'"stim" is not connected\. Connected: .*"logger"'
            ):
                live.control.arm()
            assert '"stim" is not connected' in reflexd("status", rig).stdout
            assert "--arm waits" in live.log
            with background("bridge", rig, "--serial", tmp_path / "port", "--name", "stim"):
                wait_until(lambda: live.status()["cannot_arm"] is None)
                assert live.control.arm()["armed"]
            assert '"stim"' in live.heard.wait("event", kind="disarmed")[0]["detail"]


def test_a_crowd_of_names_does_not_displace_a_required_one():
    arming = Arming(SimpleNamespace(), False)
    arming.use(parse(PublishSettings, {"require_controllers": "exo", "require_controller_ms": 6e4}))
    for name in ["exo", *map(str, range(200))]:
        arming.heard_from(name)
    assert arming.obstacle() is None and len(arming.silences_ms()) < 100


def test_names_alone_require_their_controllers():
    assert parse(PublishSettings, {"require_controllers": ["exo"]}).required_ms == 500
    for wrong in ([], [" "], ["x" * 257], [1], True):
        with pytest.raises(InputError, match="require_controllers"):
            parse(PublishSettings, {"require_controllers": wrong})
