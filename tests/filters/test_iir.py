import numpy as np
import pytest
from scipy import signal

from reflexd.core.errors import SettingError
from reflexd.core.settings import parse
from reflexd.filters.iir import Filter, Notch
from tests.support.contract import check_contract, chunk_of, stream

RATE = 500
INFO = stream(["Cz", "Pz"], RATE)
NOISE = np.random.default_rng(0).normal(0, 10, (4000, 2))
NOISE[0] = 0


def build(kind, **keys):
    return kind(parse(kind.Settings, {"kind": "any", "input": "eeg", **keys}), INFO)


@pytest.mark.parametrize("order", [1, 2, 3, 8])
@pytest.mark.parametrize(
    ("keys", "edges", "shape"),
    [
        ({"band_hz": [8, 12]}, [8, 12], "bandpass"),
        ({"highpass_hz": 0.5, "lowpass_hz": 200}, [0.5, 200], "bandpass"),
        ({"highpass_hz": 1}, 1, "highpass"),
        ({"lowpass_hz": 30}, 30, "lowpass"),
    ],
)
def test_the_filter_equals_scipys(keys, edges, shape, order):
    expected = signal.sosfilt(signal.butter(order, edges, shape, fs=RATE, output="sos"), NOISE, 0)
    result = build(Filter, order=order, **keys).process(chunk_of(NOISE, RATE))
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


def test_the_notch_equals_scipys_at_each_harmonic_below_nyquist():
    expected = NOISE
    for hz in (60, 120, 180, 240):
        expected = signal.lfilter(*signal.iirnotch(hz, hz / 3, RATE), expected, 0)
    result = build(Notch, frequency_hz=60, harmonics=9).process(chunk_of(NOISE, RATE))
    np.testing.assert_allclose(result.x, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "keys", "passed"),
    [
        (Filter, {"band_hz": [1, 40]}, 0),
        (Filter, {"lowpass_hz": 40}, 1),
        (Notch, {"frequency_hz": 50}, 1),
    ],
)
def test_an_offset_of_100_mv_causes_no_transient(kind, keys, passed):
    plain, offset = (build(kind, **keys).process(chunk_of(NOISE + dc, RATE)).x for dc in (0, 1e5))
    np.testing.assert_allclose(offset - passed * 1e5, plain, atol=1e-6)
    check_contract(lambda: build(kind, **keys), chunk_of(NOISE + 1e5, RATE))


def test_the_declared_delay_is_the_group_delay():
    _, delay = signal.group_delay(signal.butter(2, 30, fs=RATE), [1e-3], fs=RATE)
    assert build(Filter, lowpass_hz=30).delay_s == pytest.approx(delay[0] / RATE, rel=1e-3)


def test_an_edge_past_nyquist_names_the_limit():
    with pytest.raises(SettingError, match=r"lowpass_hz: .*Use less than 250 Hz"):
        build(Filter, lowpass_hz=250)
