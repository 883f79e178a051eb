import numpy as np
import pytest

from reflexd.filters.resample import Resample, ResampleSettings
from tests.support.contract import check_contract, chunk_of, stream


def build(from_hz, to_hz):
    settings = ResampleSettings(kind="resample", input="eeg", rate_hz=to_hz)
    return Resample(settings, stream(["Cz"], from_hz))


def tone(hz, rate_hz, offset=0.0):
    return chunk_of(offset + np.sin(2 * np.pi * hz * np.arange(3 * rate_hz) / rate_hz), rate_hz)


@pytest.mark.parametrize(
    ("from_hz", "to_hz"), [(1000, 250), (500, 160), (160, 500), (512, 250), (250, 250)]
)
def test_a_tone_on_a_large_offset_comes_out_late_by_the_declared_delay(from_hz, to_hz):
    stage = build(from_hz, to_hz)
    t, y = stage.process(tone(10, from_hz, 1e5))
    settled = t > stage.warmup_s
    expected = 1e5 + np.sin(2 * np.pi * 10 * (t - stage.delay_s))
    np.testing.assert_allclose(y[settled, 0], expected[settled], rtol=0, atol=0.005)
    assert stage.output.rate_hz == to_hz
    check_contract(lambda: build(from_hz, to_hz), tone(10, from_hz), interpolates=True)


def test_what_would_alias_is_removed():
    t, y = build(1000, 250).process(tone(240, 1000))
    assert np.abs(y[t > 0.1]).max() < 0.002
