"""Judging each sample of a source: its timestamp, and the value on each channel.

Verdicts depend on the samples alone, so a replay reaches those of the live run.
"""

import math

import numpy as np
from numpy.typing import NDArray

from reflexd.core import units
from reflexd.core.driver import HealthSettings
from reflexd.core.jit import kernel
from reflexd.core.stream import Array, StreamInfo
from reflexd.daemon.engine.flow import Fault

# Slots of the stream's state: first its limits, then what it remembers.
(_PERIOD, _GAP_S, _TOLERANCE, _HOLD, _FLAT, _FROZEN, _JUMP, _LOW, _HIGH, _MEMORY) = range(10)
(_LAST_T, _STEP, _TYPICAL, _JITTER, _SINCE_T, _COUNT, _BAD_RATE, _MEASURED) = range(10, 18)
_BROKE, _STILL, _SLOTS = range(18, 21)
# Columns of a channel's state.
_KIND, _RAIL, _LAST, _SAME, _OFFSET, _SPREAD, _SEEN, _HELD, _COLUMNS = range(9)
_VOLTAGE, _MECHANICAL = 1, 2

_HOLD_S = 0.2
"""A fault lasts this long after its last sample, so that a loose contact is one fault."""
_MEMORY_S = 0.25
_EVEN_S = 25e-6
"""Intervals that differ by less count as equal."""
_UNEVEN = 2.5
"""Timestamps jitter once about this many unequal intervals fall within `_JITTER_MEMORY_S`."""
_JITTER_MEMORY_S = 10.0
_LEAST_SAMPLES = 12


@kernel("b1(f8, f8[::1])")
def _breaks(t: float, s: Array) -> bool:
    """Whether a sample stamped `t` fails to follow the last one. Also follows the rate."""
    period, previous, step = s[_PERIOD], s[_STEP], t - s[_LAST_T]
    first = s[_COUNT] < 0
    s[_LAST_T], s[_STEP] = t, step
    even = s[_JITTER] < _UNEVEN or not s[_GAP_S]
    equal = min(_EVEN_S, period / 4)
    if first:
        broke = False
    elif not s[_GAP_S]:
        broke = not 0 < step < 1.6 * period
    elif even:
        # Two equal intervals in a row are a new rate, which the rate check then judges.
        repeated = step > 0 and abs(step - previous) < equal
        broke = not (repeated or -0.5 * period < step < 1.5 * s[_TYPICAL])
    else:
        broke = not -s[_GAP_S] < step < max(s[_GAP_S] + period, 3 * period)
    if first or broke:
        s[_SINCE_T], s[_COUNT] = t, 0
        return broke

    s[_JITTER] *= 1 - min(period / _JITTER_MEMORY_S, 0.1)
    if abs(step - s[_TYPICAL]) > equal:
        s[_JITTER] = min(s[_JITTER] + 1, 4 * _UNEVEN)
    # One short interval must not make the next ordinary one look like a gap.
    s[_TYPICAL] = step if step > 0.75 * period or abs(step - previous) < equal else period

    s[_COUNT] += 1
    elapsed, nominal = t - s[_SINCE_T], s[_COUNT] * period
    slack = 2 * period + (0.0 if even else 3 * s[_GAP_S])
    wrong = abs(elapsed - nominal) > s[_TOLERANCE] * nominal + slack
    if wrong or (nominal >= (1.0 if even else 2.0) and s[_COUNT] >= 4 * _LEAST_SAMPLES):
        s[_BAD_RATE], s[_MEASURED] = wrong, s[_COUNT] / max(elapsed, 1e-9)
        s[_SINCE_T], s[_COUNT] = t, 0
    return False


@kernel("i8(f8[::1], f8[:, ::1], i8, f8[::1], f8[:, ::1], u1[::1])")
def _scan(t: Array, x: Array, start: int, s: Array, state: Array, codes: NDArray[np.uint8]) -> int:
    for i in range(start, len(t)):
        broke = _breaks(t[i], s)
        s[_BROKE] = broke
        changed, moved = broke, False
        frozen = 0 < s[_FROZEN] <= s[_STILL]
        for c in range(len(codes)):
            value, last, code = x[i, c], state[c, _LAST], 0
            state[c, _LAST] = value
            if not math.isfinite(value):
                code = Fault.NAN.value
            elif abs(value) >= state[c, _RAIL]:
                code = Fault.RAILED.value
            elif state[c, _KIND] == _MECHANICAL:
                moved = moved or value != last
                code = Fault.FROZEN.value if frozen else 0
            elif state[c, _KIND] == _VOLTAGE:
                state[c, _SAME] = state[c, _SAME] + 1 if value == last else 1
                if 0 < s[_FLAT] <= state[c, _SAME]:
                    code = Fault.FLAT.value
                elif abs(value - last) > s[_JUMP] and not broke:
                    code = Fault.JUMP.value
                else:
                    seen = 1.0 if broke else min(state[c, _SEEN] + 1, s[_MEMORY])
                    state[c, _SEEN], weight = seen, 1 / seen
                    state[c, _OFFSET] += weight * (value - state[c, _OFFSET])
                    spread = state[c, _SPREAD]
                    spread += weight * (abs(value - state[c, _OFFSET]) - spread)
                    state[c, _SPREAD] = spread
                    if 2 * seen >= s[_MEMORY] and not s[_LOW] <= spread <= s[_HIGH]:
                        code = Fault.SCALE.value
            if code > Fault.SCALE.value:
                state[c, _SEEN] = state[c, _OFFSET] = state[c, _SPREAD] = 0
            if code:
                # While one fault is held, a lesser one does not rename it.
                code = max(code, codes[c]) if codes[c] != Fault.RATE.value else code
                state[c, _HELD] = s[_HOLD]
            elif state[c, _HELD] > 0 and codes[c] != Fault.RATE.value:
                state[c, _HELD] -= 1
                code = codes[c]
            if s[_BAD_RATE]:
                code = Fault.RATE.value
            if code != codes[c]:
                codes[c], changed = code, True
        s[_STILL] = 0 if moved else s[_STILL] + 1
        if changed:
            return i
    return len(t)


class Guard:
    """Watches one source, in canonical units."""

    def __init__(self, settings: HealthSettings, info: StreamInfo) -> None:
        def samples(milliseconds: float, least: int) -> int:
            return max(round(milliseconds / 1000 * info.rate_hz), least) if milliseconds else 0

        s = self._stream = np.zeros(_SLOTS)
        s[_PERIOD] = s[_TYPICAL] = 1 / info.rate_hz
        s[_GAP_S], s[_TOLERANCE] = settings.gap_ms / 1000, settings.rate_tolerance
        s[_HOLD] = samples(_HOLD_S * 1000, 2)
        s[_MEMORY] = samples(_MEMORY_S * 1000, 2 * _LEAST_SAMPLES)
        s[_FLAT] = samples(settings.flat_ms, _LEAST_SAMPLES)
        s[_FROZEN] = samples(settings.frozen_ms, _LEAST_SAMPLES)
        s[_JUMP], (s[_LOW], s[_HIGH]) = settings.jump_uv, settings.amplitude_uv
        # Timestamps count as jittery for the first tenth of a second, which shows if they are.
        s[_COUNT], s[_JITTER] = -1, _UNEVEN * math.exp(0.1 / _JITTER_MEMORY_S)

        mechanical = (units.NEWTON, units.NEWTON_METRE, units.ACCELERATION, units.ANGULAR_RATE)
        kinds = {units.MICROVOLT: _VOLTAGE} | dict.fromkeys(mechanical, _MECHANICAL)
        state = self._channels = np.zeros((len(info.channels), _COLUMNS))
        state[:, _KIND] = [kinds.get(unit, 0) for unit in info.units]
        state[:, _RAIL] = np.multiply(info.rails, 0.9999) if info.rails else np.inf
        state[:, _LAST] = np.nan
        self.codes = np.zeros(len(info.channels), np.uint8)
        """Each channel's `Fault` at the last sample that was judged."""

    def scan(self, t: Array, x: Array, start: int) -> int:
        """Judge samples from `start` on. Return the first that changes something, or the count."""
        return _scan(t, x, start, self._stream, self._channels, self.codes)

    @property
    def break_s(self) -> float | None:
        """If the last sample judged did not follow on: its timestamp less the one before."""
        return float(self._stream[_STEP]) if self._stream[_BROKE] else None

    @property
    def measured_hz(self) -> float:
        return float(self._stream[_MEASURED])

    def spread(self, channel: int) -> float:
        """A voltage's recent mean deviation from its offset."""
        return float(self._channels[channel, _SPREAD])
