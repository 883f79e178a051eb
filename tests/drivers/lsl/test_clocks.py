"""A sender that counts samples, on a crystal of its own."""

import numpy as np
import pytest

from reflexd.core.driver import HealthSettings
from reflexd.drivers.lsl.clocks import DriftFollower, StepFollower, observe_both
from reflexd.engine.timeline import Timeline

RATE, CHUNK, DELAY_S = 100, 10, 0.02


def follow(
    error, seconds, backlog=lambda t: 0 * t, jitter_s=0.001, running_s=0.0, wander=0.0, step=(0, 0)
):
    """When each chunk was complete, how much older than it is it looks, and the final stamps."""
    counted = np.arange(seconds * RATE).reshape(-1, CHUNK) / RATE
    taken = counted[:, -1] / (1 + error) + wander * 600 * np.sin(counted[:, -1] / 600)
    delays = DELAY_S + np.random.default_rng(0).uniform(0, jitter_s, len(taken)) + backlog(taken)
    stamps = 5000 + counted + error * running_s
    step_at_s, step_s = step
    stamps[taken > step_at_s] += step_s
    steps = StepFollower(1 / RATE, lambda *_: None)
    drift = DriftFollower(1 / RATE, 0.0, lambda *_: None)
    for t, arrived in zip(stamps, (5000 + taken + delays).tolist(), strict=True):
        t += steps.correction_s
        if drift.active:
            drift.correct(t)
        observe_both(steps, drift, t.item(-1), CHUNK, arrived)
    return taken, 5000 + taken - stamps[:, -1], stamps.ravel()


@pytest.mark.parametrize(
    ("error", "jitter_s"), [(-0.002, 0.001), (-0.001, 0.03), (5e-5, 0.03), (0.001, 0.03)]
)
def test_drift_is_followed_for_hours(error, jitter_s):
    _, older_s, stamps = follow(error, 3 * 3600, jitter_s=jitter_s, wander=2e-5)
    assert abs(older_s).max() < 0.02  # The most is at the start, until the drift is measured.
    assert Timeline(HealthSettings(), RATE).scan(stamps) == len(stamps)


def test_true_stamps_are_left_alone():
    assert abs(follow(0, 600)[1]).max() < 1e-9


@pytest.mark.parametrize("error", [-0.001, 0, 0.001])
@pytest.mark.parametrize(
    "backlog",
    [
        lambda t: 0.03 * (t > 100),
        lambda t: 0.3 * (t > 100),
        lambda t: np.clip((t - 100) * 0.005, 0, 2),
        lambda t: np.clip(1 - (t - 100) * 0.05, 0, 1) * (t > 100),
        lambda t: np.clip(1 - t * 0.2, 0, 1),
    ],
    ids=["small step", "step", "ramp", "drains", "at the start"],
)
def test_a_backlog_keeps_its_age(error, backlog):
    assert abs(follow(error, 600, backlog)[1]).max() < 0.015


def test_a_fast_counter_that_is_already_ahead_is_brought_back():
    taken, older_s, _ = follow(0.001, 120, running_s=600)
    assert older_s[0] == pytest.approx(-0.6, abs=0.001)
    assert abs(older_s[taken > 15] + DELAY_S).max() < 0.01


@pytest.mark.parametrize("error", [-0.001, 0, 3e-5, 0.001])
@pytest.mark.parametrize("step_s", [-2, -0.5, 0.5, 2])
@pytest.mark.parametrize("at_s", [100, 100.7, 101.4])
def test_a_step_of_a_drifting_clock_is_corrected_once(error, step_s, at_s):
    taken, older_s, _ = follow(error, 200, step=(at_s, step_s))
    assert abs(older_s[taken > at_s + 5.3]).max() < 0.015
