"""The client's guards, on a clock that the test moves."""

import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from reflexd.client import Missed
from reflexd.client.clock import RemoteClock
from reflexd.client.guard import Guard

OFFSET = 5000.0


class Scene:
    def __init__(self, needs=None):
        self.guard, self.t, self.run, self.beats = Guard(0.15, needs), 10.0, "a", 0
        self.sync()
        self.beat()
        assert self.notices() == [None]

    def envelope(self, seq, age=0.0):
        return {"v": 1, "run": self.run, "seq": seq, "t_sent": self.t + OFFSET - age}

    def sync(self):
        for _ in range(3):
            self.guard.pinged(self.t - 0.001, self.envelope(1, 0.0005), self.t)

    def beat(self, age=0.0, **fields):
        self.beats += 1
        usual = {"state": "ready", "armed": True, "triggers": {"go": 0, "eeg": 0}, "held": {}}
        message = {**self.envelope(self.beats, age), **usual, **fields}
        self.guard.received("heartbeat", message, self.t)

    def trigger(self, seq, ttl=0.1):
        times = {"t_sample": self.t + OFFSET - 0.005, "t_expires": self.t + OFFSET + ttl}
        self.guard.received("trigger.go", {**self.envelope(seq), "name": "go", **times}, self.t)

    def notices(self):
        self.guard.judge(self.t)
        found = list(self.guard.notices)
        self.guard.notices.clear()
        return found


def test_a_trigger_has_its_latency_and_deadline_on_the_local_clock():
    scene = Scene()
    scene.trigger(1)
    trigger = scene.guard.take(scene.t + 0.002)
    assert trigger.latency_ms == pytest.approx(7, abs=0.5)
    assert scene.t + 0.099 < trigger.deadline <= scene.t + 0.1


def test_a_trigger_that_expires_while_it_waits_is_not_handed_over():
    scene = Scene()
    scene.trigger(1, ttl=0.02)
    scene.trigger(2, ttl=0.1)
    assert scene.guard.take(scene.t + 0.02).seq == 2
    assert scene.notices() == [Missed("go", 1, "expired")]


def test_disarming_takes_back_a_waiting_trigger():
    scene = Scene()
    scene.trigger(1)
    scene.beat(armed=False)
    scene.beat()
    assert scene.guard.take(scene.t) is None
    assert scene.notices() == ["disarmed", Missed("go", 1, "not_ready"), None]


def test_silence_is_noticed_within_200_ms_and_a_backlog_does_not_end_it():
    scene = Scene()
    scene.t += 0.14
    assert scene.notices() == []
    assert scene.guard.patience_s(scene.t) == pytest.approx(0.01, abs=0.001)
    scene.t += 0.011
    assert scene.notices() == ["silence"]
    scene.t += 5
    scene.beat(age=3)
    assert scene.notices() == []
    scene.beat()
    assert scene.notices() == [None]


def test_a_controller_that_was_suspended_trusts_nothing_until_it_has_the_time_again():
    scene = Scene()
    scene.beat(age=-600)  # Its own clock stood still for ten minutes.
    scene.trigger(1, ttl=1)
    assert scene.guard.take(scene.t) is None
    assert scene.notices()[0] == "clock"


def test_needs_confines_degradation_to_the_named_triggers():
    scene = Scene(needs=["go"])
    scene.beat(state="degraded", held={"eeg": "silent"})
    assert scene.notices() == []
    scene.beat(state="degraded", held={"go": "flat"})
    scene.beat()
    scene.beat(triggers={"eeg": 0})
    assert scene.notices() == ["degraded", None, "degraded"]


def test_a_restart_is_told_once_and_what_it_sent_unheard_counts_as_lost():
    scene = Scene()
    scene.run = "b"
    scene.sync()
    scene.beat(triggers={"go": 2})
    assert scene.notices() == ["restart", Missed("go", 2, "lost"), None]


@given(st.lists(st.integers(1, 20)))
def test_in_any_order_each_trigger_is_delivered_once_or_reported_lost(numbers):
    scene, delivered = Scene(), []
    for seq in numbers:
        scene.trigger(seq)
        if trigger := scene.guard.take(scene.t):
            delivered.append(trigger.seq)
    scene.beat(triggers={"go": 20})
    assert delivered == sorted(set(delivered))
    assert len(delivered) + sum(missed.count for missed in scene.notices()) == 20


delay = st.floats(0, 0.3)


@given(st.floats(-1e6, 1e6), st.floats(-4e-4, 4e-4), st.lists(st.tuples(delay, delay), min_size=3))
def test_the_daemons_time_is_never_underestimated(offset, drift, trips):
    clock, t = RemoteClock(), 100.0
    for out, back in trips:
        clock.pinged(t, (t + out) * (1 + drift) + offset, t + out + back + 1e-5)
        t += 1
        assert clock.latest(t) >= t * (1 + drift) + offset - 1e-6
    assert clock.known
    assert abs(clock.offset_s - offset - t * drift) <= clock.uncertainty_s + 0.001


def test_the_client_imports_only_pyzmq_and_the_standard_library():
    code = (
        "import sys, zmq; before = set(sys.modules); import reflexd.client; "
        "print(*{m.split('.')[0] for m in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    found = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert set(found) <= {"reflexd", "zmq"}
