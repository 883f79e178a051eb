"""The sample clock on modelled arrivals, with no real time passing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reflexd.drivers.serial.timing import Batch, SampleClock

START = 5000.0


def arrivals(true_t, burst_s=0.0, seed=0):
    """Through an adapter's timer and a scheduler, in order."""
    rng = np.random.default_rng(seed)
    sent = np.ceil(true_t / burst_s) * burst_s if burst_s else true_t
    moments, which = np.unique(sent, return_inverse=True)
    delay = 0.0002 + rng.exponential(0.0003, len(moments))
    delay += (rng.random(len(moments)) < 0.01) * rng.uniform(0, 0.03, len(moments))
    return np.maximum.accumulate(moments + delay)[which]


def stamped(numbers, arrived, rate_hz, modulus):
    """Each sample's number and timestamp, and the clock."""
    steps = np.diff(numbers, prepend=numbers[0] - 1)
    if modulus != 0:
        steps = (steps - 1) % (modulus or 1) + 1
    cuts = np.flatnonzero(np.diff(arrived)) + 1
    batches = [
        Batch(float(arrived[part[0]]), numbers[part, None].tolist(), steps[part].tolist())
        for part in np.split(np.arange(len(numbers)), cuts)
    ]
    opening = max(2, sum(batch.arrival < arrived[0] + 0.3 for batch in batches))
    clock = SampleClock(rate_hz, modulus, batches[:opening])
    chunks = []
    for batch in batches[opening:]:
        if chunk := clock.stamp(batch):
            assert chunk.t[-1] <= batch.arrival, "never in the future"
            chunks.append(chunk)
    chunks += filter(None, [clock.idle(arrived[-1] + 10)])
    t = np.concatenate([chunk.t for chunk in chunks])
    assert (np.diff(t) > 0).all()
    return np.concatenate([chunk.x[:, 0] for chunk in chunks]).astype(int), t, clock


@pytest.mark.parametrize("burst_s", [0, 0.016, 0.036, 0.5])
@pytest.mark.parametrize("error", [0, 0.0012, -0.0012, -0.03])
def test_bursts_get_even_times_at_the_true_rate(burst_s, error):
    numbers, period_s = np.arange(7500), 1 / (250 * (1 + error))
    true_t = START + 0.001 + numbers * period_s
    got, t, clock = stamped(numbers, arrivals(true_t, burst_s), 250, 256)
    assert np.array_equal(got, numbers)
    assert (clock.lost, clock.paused_s) == (0, 0)
    np.testing.assert_allclose(np.diff(t), period_s, rtol=0.25)
    np.testing.assert_allclose(np.diff(t)[2500:], period_s, rtol=0.01)
    assert np.abs(t - true_t)[2500:].max() < 0.005


def test_a_fast_device_stays_within_one_sample_for_an_hour():
    numbers = np.arange(50 * 3600)
    true_t = START + numbers / (50 * 1.0012)
    _, t, _ = stamped(numbers, arrivals(true_t, 0.496), 50, 256)
    assert np.abs(t - true_t)[2500:].max() < 1 / 50


@pytest.mark.parametrize("burst_s", [0, 0.016, 0.5])
@pytest.mark.parametrize("lost", [1, 3, 255, 256, 257, 300, 512, 700])
def test_a_loss_is_counted_and_leaves_its_gap_in_place(lost, burst_s):
    numbers = np.delete(np.arange(3500), slice(1505, 1505 + lost))
    if lost % 256 == 0 and burst_s:  # Nothing shows where in a burst a whole wrap went missing.
        edge = 1501 if burst_s == 0.5 else 1505
        numbers = np.delete(np.arange(3500), slice(edge, edge + lost))
    true_t = START + numbers / 250 - 1e-6
    got, t, clock = stamped(numbers, arrivals(true_t, burst_s), 250, 256)
    assert np.array_equal(got, numbers)
    assert (clock.lost, clock.paused_s) == (lost, 0)
    assert np.abs(t - true_t).max() < 0.004


@pytest.mark.parametrize("lost", [5, 40, 400])
def test_without_a_counter_a_loss_is_found_from_the_time(lost):
    numbers = np.delete(np.arange(2500), slice(1000, 1000 + lost))
    true_t = START + numbers / 200
    _, t, clock = stamped(numbers, arrivals(true_t), 200, None)
    assert clock.lost == lost
    assert np.abs(t - true_t).max() < 0.002


@pytest.mark.parametrize("modulus", [None, 256])
@pytest.mark.parametrize("stall_s", [0.03, 0.3, 1.024, 5])
@pytest.mark.parametrize("wire_s", [0, 0.0029])
def test_a_backlog_keeps_its_old_times_however_slowly_it_drains(modulus, stall_s, wire_s):
    numbers = np.arange(7000)
    true_t = START + numbers / 250
    drained = true_t[1000] + stall_s + (numbers - 1000) * wire_s
    arrived = np.where(numbers < 1000, arrivals(true_t), np.maximum(arrivals(true_t), drained))
    got, t, clock = stamped(numbers, np.maximum.accumulate(arrived), 250, modulus)
    assert np.array_equal(got, numbers)
    assert (clock.lost, clock.paused_s) == (0, 0)
    assert np.abs(t - true_t).max() < 0.002


@pytest.mark.parametrize(("modulus", "lost"), [(None, 900), (256, 900), (256, 768)])
def test_a_backlog_that_overflowed_is_older_than_the_loss(modulus, lost):
    numbers = np.delete(np.arange(3500), slice(1124, 1124 + lost))
    true_t = START + numbers / 250
    arrived = arrivals(true_t)
    arrived[1000:1124] = true_t[1124] - 0.002
    _, t, clock = stamped(numbers, arrived, 250, modulus)
    assert clock.lost == lost
    assert np.abs(t - true_t).max() < 0.002


def test_a_device_that_pauses_is_fresh_again_afterwards():
    numbers = np.arange(2500)
    true_t = START + numbers / 250 + 0.4 * (numbers >= 1000)
    _, t, clock = stamped(numbers, arrivals(true_t), 250, 256)
    assert clock.lost == 0
    assert clock.paused_s == pytest.approx(0.4, abs=0.004)
    assert np.abs(t - true_t).max() < 0.004


@pytest.mark.parametrize("jump", [1, 3, 44])
def test_a_counter_that_jumps_in_no_time_still_leaves_a_gap(jump):
    numbers = np.arange(2000) + jump * (np.arange(2000) >= 1000)
    true_t = START + np.arange(2000) / 250
    got, t, clock = stamped(numbers, true_t + 0.0002, 250, 256)
    assert clock.lost == jump
    assert np.array_equal(np.diff(t) > 0.006, np.diff(got) > 1)


@pytest.mark.parametrize("new_hz", [50, 200])
def test_a_new_rate_is_followed(new_hz):
    true_t = START + np.r_[np.arange(500) / 100, 5 + np.arange(20 * new_hz) / new_hz]
    _, t, _ = stamped(np.arange(len(true_t)), arrivals(true_t), 100, None)
    np.testing.assert_allclose(np.diff(t)[-2 * new_hz :], 1 / new_hz, rtol=0.02)
    assert np.abs(t - true_t)[-2 * new_hz :].max() < 0.005


@given(
    st.lists(
        st.tuples(st.sampled_from([1, 1, 1, 2, 200, 256]), st.sampled_from([0, 1e-5, 0.004, 0.7])),
        min_size=5,
        max_size=200,
    ),
    st.sampled_from([None, 0, 256]),
)
def test_times_rise_and_are_never_in_the_future_whatever_arrives(history, modulus):
    steps, waits = np.array([(1, 0.004)] * 100 + history).T
    got, _, _ = stamped(np.cumsum(steps).astype(int), START + np.cumsum(waits), 250, modulus)
    assert (np.diff(got) > 0).all()


@pytest.mark.parametrize(("modulus", "rate_hz"), [(256, 250), (None, 100)])
def test_a_device_that_paces_itself_with_delays_stays_fresh(modulus, rate_hz):
    numbers = np.arange(20 * rate_hz)
    slowness = 1.04 + 0.04 * np.sign(np.sin(numbers / rate_hz))
    true_t = START + np.cumsum(slowness) / rate_hz
    _, t, clock = stamped(numbers, true_t + 0.0002, rate_hz, modulus)
    assert (clock.lost, clock.paused_s) == (0, 0)
    assert np.abs(t - true_t).max() < 0.016
