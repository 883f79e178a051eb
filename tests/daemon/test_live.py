"""The daemon as a subscriber sees it, on real LSL outlets and ZeroMQ sockets."""

import json
import os
import signal
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest

from reflexd.core.clock import now
from reflexd.core.errors import InputError
from reflexd.core.stream import Chunk
from tests.support import live as support
from tests.support.live import Sender, daemon, same_sample, unique, write_rig
from tests.support.processes import reflexd, wait_until

pulse_rig = partial(support.pulse_rig, silence_ms=700, budget_ms=600)


@contextmanager
def running(folder, *args):
    name = unique()
    with Sender(name) as sender, daemon(write_rig(folder, pulse_rig(name)), *args) as live:
        yield sender, live.wait_for("ready")


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with running(tmp_path_factory.mktemp("live"), "--arm") as both:
        yield both


@pytest.fixture
def loop(shared):
    sender, live = shared
    sender.shape, sender.stalled = lambda chunk: chunk, False
    live.control.request("arm")
    live.wait_for("ready").heard.messages.clear()
    return shared


def fate(live, t):
    return live.heard.wait("detection.go", t_sample=t)[0]["withheld"]


def assert_cleared(sender, live):
    """No trigger has gone out, and the next pulse makes one."""
    live.wait_for("ready")
    t = sender.pulse()
    assert fate(live, t) is None
    assert [m["t_sample"] for m in live.heard.of("trigger.go")] == [same_sample(t)]


def test_a_trigger_carries_the_contract(loop):
    sender, live = loop
    t = sender.pulse()
    trigger = live.heard.wait("trigger.go")[0]
    assert (trigger["v"], trigger["name"], trigger["t_sample"]) == (1, "go", same_sample(t))
    assert trigger["value"] > 200 and trigger["values"] == {"force_percent": 20}
    assert 0 < trigger["t_sent"] - t < 0.6 and trigger["t_expires"] == pytest.approx(t + 1.2)
    beat = live.heard.next("heartbeat", triggers={"go": trigger["seq"]})
    assert (beat["state"], beat["armed"], beat["run"]) == ("ready", True, trigger["run"])
    numbers = [beat["seq"] for beat in live.heard.of("heartbeat")]
    assert numbers == list(range(numbers[0], numbers[-1] + 1))


def test_the_commands_disarm_arm_and_show_status(loop):
    sender, live = loop
    assert reflexd("disarm", live.rig).stdout == "disarmed\n"
    assert fate(live, sender.pulse()) == "disarmed"
    assert reflexd("arm", live.endpoints["control"]).stdout.startswith("armed")
    assert_cleared(sender, live)
    status = json.loads(reflexd("status", live.rig, "--json").stdout)
    assert status["triggers"]["go"]["withheld"]["disarmed"] == 1
    assert 0 < status["triggers"]["go"]["latency_ms"]["p50"] < 600
    assert status["stages"]["clean"]["compute_ms"]["p50"] > 0
    assert "1 disarmed" in reflexd("status", live.rig).stdout


def test_listen_prints_messages(loop):
    out = reflexd("listen", loop[1].rig, "--topic", "signal.clean", "--count", 2, "--json").stdout
    first, second = map(json.loads, out.splitlines())
    assert second["seq"] == first["seq"] + 1 and len(first["values"]["Pz"]) == len(first["t"])
    assert "armed" in reflexd("listen", loop[1].rig, "--topic", "heart", "--count", 1).stdout


def test_signals_are_not_made_while_nobody_subscribes(loop):
    assert loop[1].subscribe("signal.eeg").wait("signal.eeg")[0]["seq"] == 1


def test_a_silence_and_its_backlog_cause_no_trigger(loop):
    sender, live = loop
    sender.stalled = True
    t = sender.pulse()
    live.heard.wait("event", kind="silent", source="eeg")
    assert live.heard.next("heartbeat", state="degraded")["held"] == {"go": "silent"}
    wait_until(lambda: now() > t + 1)
    sender.stalled = False
    assert fate(live, t) == "late"
    live.heard.wait("event", kind="backlog", source="eeg")
    live.heard.wait("event", kind="recovered", source="eeg")
    assert_cleared(sender, live)


def test_a_frozen_daemon_acts_on_nothing_old_when_it_wakes(loop):
    sender, live = loop
    os.kill(live.process.pid, signal.SIGSTOP)
    try:
        t = sender.pulse()
        wait_until(lambda: now() > t + 5)
    finally:
        os.kill(live.process.pid, signal.SIGCONT)
    assert fate(live, t) == "late"
    live.heard.wait("event", kind="backlog")
    assert_cleared(sender, live)


def test_nan_causes_no_trigger_and_is_null_on_the_wire(loop):
    sender, live = loop
    signals = live.subscribe("signal.clean")
    sender.shape = lambda chunk: Chunk(chunk.t, chunk.x * [np.nan, 1])
    assert live.heard.wait("event", kind="nan")[0]["detail"].startswith("Cz:")
    live.wait_for("degraded")
    sender.pulse()
    values = signals.wait("signal", faults={"Cz": "nan"})[0]["values"]
    assert values["Cz"][0] is None and values["Pz"][0] is not None
    sender.shape = lambda chunk: chunk
    assert_cleared(sender, live)


def test_a_gap_is_reported_and_clears(loop):
    sender, live = loop
    lost = []
    sender.shape = lambda chunk: chunk if lost else lost.append(len(chunk.t))
    detail = live.heard.wait("event", kind="gap")[0]["detail"]
    assert f"about {lost[0]} samples" in detail
    live.heard.wait("heartbeat", len(live.heard.of("heartbeat")) + 2)
    assert_cleared(sender, live)


@pytest.mark.parametrize(("step_s", "reason"), [(-2, "late"), (2, "clock")])
def test_a_clock_step_causes_no_trigger_and_clears_by_itself(tmp_path, step_s, reason):
    with running(tmp_path, "--arm") as (sender, live):
        sender.shape = lambda chunk: Chunk(chunk.t + step_s, chunk.x)
        live.heard.wait("event", kind="backlog" if step_s < 0 else "clock")
        live.heard.next("heartbeat", held={})
        assert fate(live, sender.pulse() + step_s) == reason
        wait_until(lambda: "now corrected" in live.log, "the correction")
        live.wait_for("ready")
        t = sender.pulse()
        (trigger,) = live.heard.wait("trigger.go")
        assert t - 0.05 < trigger["t_sample"] <= t + 1e-6


def test_wrong_requests_are_refused_with_a_reason(loop):
    control = loop[1].control
    for command, fields, message in [
        ("statu", {}, 'Did you mean "status"'),
        ("mark", {}, "label: this key is required"),
        ("arm", {"force": True}, "force: unknown key"),
        ("acknowledge", {"name": "go", "seq": 10**6}, "no recent trigger"),
    ]:
        with pytest.raises(InputError, match=message):
            control.request(command, **fields)
    assert_cleared(*loop)


def test_only_a_trigger_that_was_sent_can_be_acknowledged(loop):
    sender, live = loop
    sent = live.heard.wait("trigger.go", t_sample=sender.pulse())[0]
    acknowledge = partial(live.control.request, "acknowledge", name="go")
    answer = acknowledge(seq=sent["seq"], t_received=sent["t_sample"] + 0.25)
    assert answer["latency_ms"] == pytest.approx(250)
    for seq in (0, sent["seq"] + 1, sent["seq"] - 1024, sent["seq"] + 1024):
        with pytest.raises(InputError, match="no recent trigger"):
            acknowledge(seq=seq)


def test_a_second_daemon_is_told_that_the_endpoint_is_in_use(loop):
    error = reflexd("run", loop[1].rig, code=2).stderr
    assert "publish.triggers" in error and "in use" in error and error.count("\n") == 1
    assert_cleared(*loop)


@pytest.mark.parametrize("source_id", ["amp-1", ""])
def test_an_absent_source_is_awaited_and_a_restarted_one_resumed(tmp_path, source_id):
    name = unique()
    with daemon(write_rig(tmp_path, pulse_rig(name)), "--arm") as live:
        wait_until(lambda: "no LSL stream" in live.status()["sources"]["eeg"]["detail"])
        shown = reflexd("status", live.rig).stdout
        assert shown.startswith("starting") and "waiting" in shown and "KnownPeers" in shown
        # Without an id, only its channels show that a stream is the same.
        for channels in (("Cz", "Pz"), ("Pz", "Oz", "Cz") if source_id else ("Cz", "Pz")):
            with Sender(name, channels, source_id=source_id) as sender:
                live.wait_for("ready")
                assert fate(live, sender.pulse(channels.index("Cz"))) is None
            live.wait_for("degraded")
            assert live.heard.wait("event", kind="lost")
        with Sender(name, ["Oz"], source_id=source_id):
            why = 'no channel "Cz"' if source_id else "another is refused"
            assert why in live.heard.wait("event", kind="refused")[0]["detail"]
            assert live.status()["state"] == "degraded"


def test_a_missing_channel_ends_the_start_with_one_message(tmp_path):
    name = unique()
    with Sender(name, ["Cz1", "Pz"]):
        error = reflexd("run", write_rig(tmp_path, pulse_rig(name)), code=2).stderr
    assert error.splitlines()[-1].endswith('has no channel "Cz". Did you mean "Cz1"?')
