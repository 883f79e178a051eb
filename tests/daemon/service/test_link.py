"""Controllers and subscribers on a real daemon."""

import json
import sys

import pytest
import pyxdf
import zmq

from reflexd.client import Client, InputError
from reflexd.client.endpoints import connect
from reflexd.client.wire import decode
from reflexd.core.clock import now
from tests.support import link
from tests.support.live import same_sample
from tests.support.processes import wait_until


def acknowledged(live):
    return live.status()["triggers"]["go"]["controller_latency_ms"]["count"]


@pytest.mark.parametrize("kind", ["blocking", "asyncio", "c"])
def test_a_controller_acts_and_its_latency_reaches_status_and_recording(kind, loop, tmp_path):
    sender, live = loop
    control, before = live.endpoints["control"], acknowledged(live)
    if kind == "c":
        binary = link.build_c_controller(tmp_path)
        controller = link.program(binary, live.endpoints["triggers"], control)
    else:
        controller = getattr(link, f"{kind}_controller")(control)
    live.control.request("record", path=str(tmp_path / "take.xdf"))
    with controller as said:
        said.until("ready")
        t = sender.pulse()
        (sent,) = live.heard.wait("trigger.go")
        said.until(f"trigger go {sent['seq']}")
        wait_until(lambda: acknowledged(live) == before + 1)
        live.control.disarm()
        said.until("safe disarmed")
    live.control.request("record")
    streams = pyxdf.load_xdf(tmp_path / "take.xdf")[0]
    texts = [row for s in streams if isinstance(s["time_series"], list) for row in s["time_series"]]
    (ack,) = [json.loads(row[-1]) for row in texts if "ack.go" in "".join(row)]
    assert ack["t_sample"] == same_sample(t) and sent["t_sent"] < ack["t_received"] < now()


def test_the_example_is_ten_lines_and_works(loop):
    sender, live = loop
    path = link.ROOT / "examples" / "controller.py"
    assert len([line for line in path.read_text().splitlines() if line.strip()]) <= 10
    with link.program(sys.executable, path, live.endpoints["control"]) as said:
        wait_until(lambda: "go" in said or not sender.pulse())


def test_no_trigger_is_lost_to_a_client_that_has_just_joined(loop):
    sender, live = loop
    for _ in range(100):
        with Client(live.endpoints["control"], **link.Transcript().handlers()) as client:
            t = sender.pulse()
            assert client.receive(30).message["t_sample"] == same_sample(t)


def test_a_frozen_subscriber_delays_nobody_and_then_sees_its_loss(loop):
    sender, live = loop
    # The smallest of queues on its own side, so that the daemon's fills within seconds.
    with zmq.Context.instance().socket(zmq.SUB) as frozen:
        frozen.linger, frozen.rcvhwm, frozen.rcvtimeo = 0, 1, 30_000
        frozen.subscribe("signal.")
        frozen.connect(live.endpoints["signals"])
        assert frozen.poll(30_000)
        awake = live.subscribe("signal.")
        full_at = awake.wait("signal.eeg", 900)[-1]["seq"]

        def delay_s():
            t = sender.pulse()
            return live.heard.wait("trigger.go", t_sample=t)[0]["t_received"] - t

        # A send that waited for the full queue would delay every trigger. Load delays only some.
        wait_until(lambda: delay_s() < 0.02, "a trigger to arrive within the default budget")
        numbers = [message["seq"] for message in awake.of("signal.eeg")]
        assert numbers == list(range(numbers[0], numbers[-1] + 1))
        woken = [0]
        while woken[-1] <= numbers[-1]:
            topic, message = decode(frozen.recv_multipart())
            woken += [message["seq"]] * (topic == "signal.eeg")
        assert full_at not in woken, "its queue was full while the delay was measured"


def test_two_displays_each_get_the_newest_value_and_no_trigger_is_displaced(loop):
    sender, live = loop
    topics = ("signal.clean", "trigger.")
    with live.control.subscribe(*topics) as one, live.control.subscribe(*topics) as other:
        assert one.receive(30) and other.receive(30)
        t = sender.pulse()
        live.subscribe("signal.clean").wait("signal.clean", 20)
        for display in (one, other):
            newest = display.newest()
            assert newest["signal.clean"]["t"][0] > t
            assert newest["trigger.go"]["t_sample"] == same_sample(t)


def test_every_message_conforms_to_its_schema(loop):
    sender, live = loop
    with live.control.subscribe() as everything:
        seen = {}

        def hear(*kinds):
            while not seen.keys() >= set(kinds):
                topic, message = everything.receive(30)
                link.conforms(kind := topic.partition(".")[0], message)
                seen[kind] = message

        hear("heartbeat", "signal")
        sender.pulse()
        hear("trigger", "detection")
        requests = {
            "ping": {"controller": "exo"},
            "mark": {"label": "rest", "t": now()},
            "acknowledge": {"name": "go", "seq": seen["trigger"]["seq"], "t_received": now()},
            "record": {},
            "disarm": {"v": 1},
            "reload": {},
            "arm": {"t_expires": now() + 600},
            "status": {},
        }
        for command, fields in requests.items():
            link.conforms(f"request.{command}", fields)
            link.conforms(f"reply.{command}", live.control.request(command, **fields))
        hear("event")
    listed = {name[8:] for name in link.SCHEMAS["$defs"] if name.startswith("request.")}
    with pytest.raises(InputError) as refusal:
        live.control.request("?")
    assert set(str(refusal.value).rpartition(": ")[2].rstrip(".").split(", ")) == listed


MALFORMED = [
    [b"arm"],
    [b"arm", b""],
    [b"arm", b"{}", b"{}"],
    [b"arm", b"[]"],
    [b"arm", b'{"v": 2}'],
    [b"arm", b'{"t_expires": 0}'],
    [b"arm", b'{"t_expires": NaN}'],
    [b"arm", b"{}" + b" " * 70_000],
    [b"arm", b"{}", *[b""] * 2000],
    [b"\xff\xfe", b"{}"],
    [b"mark", b"\xff"],
    [b"mark", b"[" * 60_000],
    [b"mark", b'{"label": "\\ud800"}'],
    [b"mark", b'{"label": "x", "t": 1e999}'],
    [b"mark", b'{"label": "x", "t": ' + b"9" * 50_000 + b"}"],
    [b"ping", b'{"\\ud800": 1}'],
    [b"acknowledge", b'{"name": "go", "seq": true}'],
    [b"record", b'{"path": "a\\u0000b"}'],
    [b"reload", b'{"path": "a\\u0000b"}'],
    [b"reload", b'{"path": 7}'],
]


def test_malformed_and_oversized_requests_are_refused_and_disturb_nothing(loop):
    sender, live = loop
    live.control.disarm()
    with connect(zmq.DEALER, live.endpoints["control"], None) as peer:
        peer.rcvtimeo = 30_000
        for frames in MALFORMED:
            peer.send_multipart([b"", *frames])
            _, reply = decode(peer.recv_multipart()[1:])
            link.conforms("refusal", reply)
            assert "internal" not in reply["error"], frames
        with peer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as cut_off:
            peer.send_multipart([b"", b"arm", b"{}" + b" " * 5_000_000])
            assert cut_off.poll(30_000)
            peer.disable_monitor()
        assert not live.status()["armed"]
        live.control.arm()
    with connect(zmq.DEALER, live.endpoints["control"], None) as peer:
        for frames in MALFORMED * 10:
            peer.send_multipart([b"", *frames])
        t = sender.pulse()
        live.heard.wait("trigger.go", t_sample=t)
    assert "Traceback" not in live.log
