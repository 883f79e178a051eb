"""A real daemon on endpoints of its own, real subscribers, and a stream that a test steers."""

import re
import tempfile
import threading
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq

from reflexd.client.control import Control
from reflexd.client.wire import decode
from reflexd.core.clock import now
from reflexd.core.stream import Chunk, StreamInfo
from reflexd.drivers.lsl.outlet import Outlet
from tests.support.processes import background, wait_until


def unique(prefix="stream"):
    return f"{prefix}-{uuid.uuid4().hex[:8]}"


def same_sample(t):
    """Equal to that sample's time in a message.

    A `Sender` counts samples, so chance changes in its delay may pass for drift, whose correction
    has moved its stamps by up to 0.07 ms.
    """
    return pytest.approx(t, abs=0.0005)


def write_rig(folder, text, name="rig.toml"):
    """Save a rig, adding its version and private endpoints where it has none."""
    if not re.search(r"^version", text, re.M):
        text = f"version = 1\n{text}"
    if "[publish]" not in text:
        text += "\n[publish]\n"
    if not re.search(r"^control", text, re.M):
        # Short, since an ipc path may have 107 characters, and the same for each rig in a folder.
        stem = Path(tempfile.gettempdir()) / f"rx-{uuid.uuid5(uuid.NAMESPACE_URL, str(folder))}"
        lines = "".join(
            f'{key} = "ipc://@{stem}-{key}"\n' for key in ("triggers", "signals", "control")
        )
        text = text.replace("[publish]\n", f"[publish]\n{lines}")
    path = Path(folder) / name
    path.write_text(text, "utf-8")
    return path


def pulse_rig(name, silence_ms=5000, budget_ms=5000):
    """Its trigger "go" fires on each `Sender.pulse`."""
    return f"""
[sources.eeg]
driver = "lsl"
name = "{name}"
health.silence_ms = {silence_ms}
[stages.clean]
kind = "filter"
input = "eeg"
highpass_hz = 5
[triggers.go]
signal = "clean.Cz"
above = 200
refractory_ms = 0
budget_ms = {budget_ms}
values = {{force_percent = 20}}
"""


class Listener:
    """Keeps every message as (topic, fields), with the time of receipt in `t_received`."""

    def __init__(self, address, *prefixes):
        self.messages = []
        self._socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.linger, self._socket.rcvhwm = 0, 0
        for prefix in prefixes or [""]:
            self._socket.subscribe(prefix)
        self._socket.connect(address)
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def _listen(self):
        while not self._stop.is_set():
            if self._socket.poll(50):
                topic, fields = decode(self._socket.recv_multipart())
                self.messages.append((topic, {**fields, "t_received": now()}))
        self._socket.close()

    def of(self, prefix, since=0, **wanted):
        if wanted.get("t_sample"):
            wanted["t_sample"] = same_sample(wanted["t_sample"])
        return [
            fields
            for topic, fields in self.messages[since:]
            if topic.startswith(prefix) and all(fields.get(k) == v for k, v in wanted.items())
        ]

    def wait(self, prefix, count=1, since=0, **wanted):
        """The messages on a topic that have these fields, once there are enough."""
        what = f"{count} of {prefix} {wanted}"
        try:
            wait_until(lambda: len(self.of(prefix, since, **wanted)) >= count, what)
        except AssertionError as error:
            raise AssertionError(f"{error}; events: {self.of('event')[-10:]}") from None
        return self.of(prefix, since, **wanted)

    def next(self, prefix, **wanted):
        """The first such message from now on."""
        return self.wait(prefix, 1, len(self.messages), **wanted)[0]

    def close(self):
        self._stop.set()
        self._thread.join()


class Running:
    def __init__(self, rig, process, log, stack):
        self.rig, self.process, self._log, self._stack = rig, process, log, stack
        address = re.search(r'^control\s*=\s*"(.*?)"', rig.read_text("utf-8"), re.M)[1]
        self.control = stack.enter_context(Control(address, timeout_s=60))
        wait_until(lambda: self._alive() and "control " in self.log, "the daemon to bind", 180)
        self.endpoints = self.status()["endpoints"]
        self.heard = self.subscribe()
        """Everything on the trigger socket, from soon after the start."""
        self.heard.wait("heartbeat")

    @property
    def log(self):
        return self._log.read_text("utf-8")

    def _alive(self):
        assert self.process.poll() is None, f"the daemon ended:\n{self.log}"
        return True

    def status(self):
        return self.control.request("status")

    def subscribe(self, *prefixes):
        key = "signals" if prefixes and prefixes[0].startswith(("signal", "trace")) else "triggers"
        listener = Listener(self.endpoints[key], *prefixes)
        self._stack.callback(listener.close)
        return listener

    def wait_for(self, state="ready"):
        since = len(self.heard.messages)
        try:
            wait_until(
                lambda: self._alive() and self.heard.of("heartbeat", since, state=state), state
            )
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.log}") from None
        return self


@contextmanager
def daemon(rig, *args, **options):
    """Run `reflexd run` on a rig from `write_rig`. It answers, but need not be ready yet."""
    log = rig.with_name(f"{unique('daemon')}.log")
    with ExitStack() as stack:
        errors = stack.enter_context(log.open("wb"))
        process = stack.enter_context(background("run", rig, *args, stderr=errors, **options))
        yield Running(rig, process, log, stack)


class Sender:
    """An LSL outlet that sends noise in real time, with even timestamps, from a thread.

    `shape(chunk)` may change each chunk or return None to lose it. While `stalled`, chunks queue.
    """

    def __init__(self, name, channels=("Cz", "Pz"), rate_hz=250, unit="µV", **info):
        info = {"type": "EEG", "source_id": name, **info}
        self.info = StreamInfo(name, tuple(channels), (unit,) * len(channels), rate_hz, **info)
        self.shape = lambda chunk: chunk
        self.stalled = False
        self.outlet = Outlet(self.info)
        self._pulses = []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._send, daemon=True)
        self._thread.start()

    def pulse(self, channel=0, size=500.0):
        """Add `size` to one sample that is about to be taken. Returns that sample's timestamp."""
        done = []
        self._pulses.append((channel, size, done))
        return wait_until(lambda: done, "the pulse")[0]

    def _send(self):
        rate_hz, rng = self.info.rate_hz, np.random.default_rng(0)
        start, sent, queued = now(), 0, []
        while not self._stop.wait(0.008):
            count = int((now() - start) * rate_hz) - sent
            if count < 2:
                continue
            t = start + np.arange(sent, sent + count) / rate_hz
            x = rng.normal(0, 5, (count, len(self.info.channels)))
            sent += count
            if self._pulses:
                channel, size, done = self._pulses.pop(0)
                x[-1, channel] += size
                done.append(float(t[-1]))
            queued.append(self.shape(Chunk(t, x)))
            while queued and not self.stalled:
                if (chunk := queued.pop(0)) is not None:
                    self.outlet.push(chunk)

    def close(self):
        self._stop.set()
        self._thread.join()
        self.outlet.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
