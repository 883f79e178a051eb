"""IIR filters that start without a transient, whatever the DC offset."""

from collections.abc import Sequence
from typing import Self, TypeVar

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from reflexd.core.jit import kernel
from reflexd.core.settings import Band
from reflexd.core.stream import Array, Chunk, StreamInfo
from reflexd.filters.channelwise import Channelwise, ChannelwiseSettings
from reflexd.filters.sections import (
    butterworth,
    group_delay_s,
    notch_sections,
    require_below_nyquist,
    response,
    settling_s,
)


@kernel("void(f8[:, ::1], i8[::1], f8[:, ::1], f8, f8[::1], f8[:, :, ::1], f8[:, ::1])")
def _filter(
    x: Array, picks: Array, sections: Array, dc_gain: float, offset: Array, state: Array, y: Array
) -> None:
    for i in range(len(x)):
        row = y[i]
        for c in range(len(picks)):
            value = x[i, picks[c]]
            if not np.isfinite(value):
                offset[c] = np.nan
            elif np.isnan(offset[c]):
                offset[c] = value
                for s in range(len(sections)):
                    state[s, 0, c] = state[s, 1, c] = 0.0
            row[c] = value - offset[c]
        for s in range(len(sections)):
            b0, b1, b2 = sections[s, 0], sections[s, 1], sections[s, 2]
            a1, a2 = sections[s, 4], sections[s, 5]
            first, second = state[s, 0], state[s, 1]
            for c in range(len(row)):
                value = row[c]
                result = b0 * value + first[c]
                first[c] = b1 * value - a1 * result + second[c]
                second[c] = b2 * value - a2 * result
                row[c] = result
        for c in range(len(row)):
            row[c] += dc_gain * offset[c]


class Cascade:
    """Filters the picked columns as if each had held its first value for ever.

    That value is taken off before filtering, which also keeps a 100 mV offset out of the rounding.
    A channel starts afresh after NaN.
    """

    def __init__(self, sections: Array, picks: Sequence[int]) -> None:
        self._sections = np.ascontiguousarray(sections, dtype=float)
        self._picks = np.array(picks, dtype=np.int64)
        self._dc_gain = response(self._sections, 0, 1).real
        self._offset = np.full(len(picks), np.nan)
        self._state = np.zeros((len(sections), 2, len(picks)))

    def process(self, x: Array) -> Array:
        """(samples, any channels) to (samples, picked channels)."""
        y = np.empty((len(x), len(self._picks)))
        _filter(x, self._picks, self._sections, self._dc_gain, self._offset, self._state, y)
        return y

    def reset(self) -> None:
        self._offset[:] = np.nan

    def recover(self, inputs: Sequence[int]) -> None:
        self._offset[np.isin(self._picks, inputs)] = np.nan


S = TypeVar("S", bound=ChannelwiseSettings)


class _Iir(Channelwise[S]):
    def _use(self, sections: Array, passed_hz: float) -> None:
        self._cascade = Cascade(sections, self.uses)
        self.delay_s = group_delay_s(sections, passed_hz, self.input.rate_hz)
        self.warmup_s = settling_s(sections, self.input.rate_hz)

    def process(self, chunk: Chunk) -> Chunk:
        return Chunk(chunk.t, self._cascade.process(chunk.x))

    def reset(self) -> None:
        self._cascade.reset()

    def recover(self, inputs: Sequence[int]) -> None:
        self._cascade.recover(inputs)


class FilterSettings(ChannelwiseSettings):
    band_hz: Band | None = None
    """Pass this band."""
    highpass_hz: PositiveFloat | None = None
    """Pass what lies above."""
    lowpass_hz: PositiveFloat | None = None
    """Pass what lies below."""
    order: int = Field(2, ge=1, le=12)
    """Of each edge."""

    @model_validator(mode="after")
    def _one_band(self) -> Self:
        if bool(self.band_hz) == bool(self.highpass_hz or self.lowpass_hz):
            raise ValueError("give either band_hz, or highpass_hz, lowpass_hz or both")
        if self.highpass_hz and self.lowpass_hz and self.highpass_hz >= self.lowpass_hz:
            raise ValueError("highpass_hz must be below lowpass_hz. Swap them")
        return self


class Filter(_Iir[FilterSettings]):
    """A Butterworth filter. Outputs keep their channels' names."""

    Settings = FilterSettings

    def __init__(self, settings: FilterSettings, info: StreamInfo) -> None:
        super().__init__(settings, info)
        low, high = settings.band_hz or (settings.highpass_hz or 0, settings.lowpass_hz or 0)
        key = "band_hz" if settings.band_hz else "lowpass_hz" if high else "highpass_hz"
        require_below_nyquist(high or low, info.rate_hz, key)
        middle = (low * (high or info.rate_hz / 2)) ** 0.5
        self._use(butterworth(low, high, settings.order, info.rate_hz), middle)


class NotchSettings(ChannelwiseSettings):
    frequency_hz: PositiveFloat
    """The mains frequency: 50 or 60."""
    width_hz: PositiveFloat = 3
    """At -3 dB."""
    harmonics: int = Field(1, ge=1, le=20)
    """How many multiples to remove, as far as the rate allows."""


class Notch(_Iir[NotchSettings]):
    """Removes mains hum. Outputs keep their channels' names."""

    Settings = NotchSettings

    def __init__(self, settings: NotchSettings, info: StreamInfo) -> None:
        super().__init__(settings, info)
        require_below_nyquist(settings.frequency_hz, info.rate_hz, "frequency_hz")
        require_below_nyquist(settings.width_hz, info.rate_hz, "width_hz")
        multiples = [settings.frequency_hz * n for n in range(1, settings.harmonics + 1)]
        within = [f for f in multiples if f < info.rate_hz / 2]
        self._use(notch_sections(within, settings.width_hz, info.rate_hz), 0)
