"""Where a filter's taps lie in time, and the design that needs no data."""

from dataclasses import dataclass

import numpy as np

from reflexd.core.errors import SettingError
from reflexd.core.settings import Band
from reflexd.core.stream import Array
from reflexd.filters.envelope.fir import Complex
from reflexd.filters.envelope.settings import POOLED, EnvelopeSettings
from reflexd.filters.sections import require_below_nyquist

TAP_RATE_HZ = 500
MIN_TAPS, MAX_TAPS = 8, 4000


@dataclass(frozen=True)
class Grid:
    rate_hz: float
    """Of the input."""
    stride: int
    """Samples to a tap."""
    length: int

    @classmethod
    def of(cls, settings: EnvelopeSettings, rate_hz: float) -> "Grid":
        """About 500 taps a second, or more where the band needs them."""
        require_below_nyquist(settings.band_hz[1], rate_hz, "band_hz")
        stride = max(1, round(rate_hz / max(TAP_RATE_HZ, 10 * settings.band_hz[1])))
        tap_ms = 1000 * stride / rate_hz
        usual_ms = min(3000 if settings.method in POOLED else 1000, MAX_TAPS * tap_ms)
        window_ms = settings.window_ms or max(usual_ms, 2 * settings.delay_ms, MIN_TAPS * tap_ms)
        length = round(window_ms / tap_ms)
        if not MIN_TAPS <= length <= MAX_TAPS:
            raise SettingError(
                "window_ms" if settings.window_ms else "delay_ms",
                f"a window of {window_ms:g} ms makes {length} taps at this rate and band. "
                f"Use {MIN_TAPS * tap_ms:g} to {MAX_TAPS * tap_ms:g} ms, and a delay of half that.",
            )
        return cls(rate_hz, stride, length)

    @property
    def tap_hz(self) -> float:
        return self.rate_hz / self.stride

    @property
    def window_s(self) -> float:
        return self.length / self.tap_hz

    @property
    def ages_s(self) -> Array:
        """How long ago the middle of each tap's samples lies."""
        return np.arange(self.length) / self.tap_hz + (self.stride - 1) / 2 / self.rate_hz


def ideal(lags_s: Array, band_hz: Band, tap_hz: float) -> Complex:
    """The impulse response of the filter that is 2 inside the positive band and 0 elsewhere."""
    width, middle = band_hz[1] - band_hz[0], sum(band_hz) / 2
    return 2 * width / tap_hz * np.sinc(width * lags_s) * np.exp(2j * np.pi * middle * lags_s)


def desired(grid: Grid, band_hz: Band, delay_s: float, points: int) -> Complex:
    """The ideal response at the frequencies of a `points`-long FFT of the taps."""
    f = np.fft.fftfreq(points, 1 / grid.tap_hz)
    inside = (f >= band_hz[0] - 1e-9) & (f <= band_hz[1] + 1e-9)
    return 2 * inside * np.exp(-2j * np.pi * f * (delay_s - grid.ages_s[0]))


def analytic(x: Array, band_hz: Band, rate_hz: float, delay_s: float = 0) -> Complex:
    """What every method estimates: the band's analytic signal, from the FFT of all of `x`.

    It reads the future, and is not to be trusted within a second or two of either end.
    """
    f = np.fft.fftfreq(len(x), 1 / rate_hz)
    # A drift would be a step to the FFT, which takes the signal for periodic.
    level = x - np.linspace(x[0], x[-1], len(x))
    inside = (f >= band_hz[0]) & (f <= band_hz[1])
    return np.fft.ifft(2 * inside * np.exp(-2j * np.pi * f * delay_s) * np.fft.fft(level))


def grid_points(grid: Grid, band_hz: Band) -> int:
    """The paper's four frequencies to a tap, or more for a narrow band."""
    return max(4 * grid.length, round(16 * grid.tap_hz / (band_hz[1] - band_hz[0])))


def without_offset(taps: Complex) -> Complex:
    """Make the taps sum to zero, which spares a high-pass filter and the delay that it adds.

    Taken mostly from the newest taps, the correction leaves the accuracy as it was.
    """
    shape = np.linspace(1, 0, taps.shape[-1]) ** 2
    return taps - taps.sum(axis=-1, keepdims=True) * shape / shape.sum()


def cfir(grid: Grid, band_hz: Band, delay_s: float) -> Complex:
    """The least-squares fit to the ideal response, which is its impulse response cut short."""
    response = desired(grid, band_hz, delay_s, grid_points(grid, band_hz))
    return without_offset(np.fft.ifft(response)[: grid.length])
