"""The complex FIR filter that every method runs on."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from reflexd.core.jit import VECTORISE, kernel
from reflexd.core.stream import Array

Complex = NDArray[np.complex128]

# A channel's row of `state`: these, then its last `stride` samples.
_OFFSET, _SUM, _PHASE, _PLACE, _RECENT = range(5)


@kernel(
    "void(f8[:, ::1], i8[::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1], b1, f8[:, ::1])",
    fastmath=VECTORISE,
)
def convolve(
    x: Array, picks: Array, taps: Array, history: Array, state: Array, polar: bool, y: Array
) -> None:
    stride, length = history.shape[1], taps.shape[2]
    for c in range(len(picks)):
        own = c if len(taps) > 1 else 0
        phase, place = int(state[c, _PHASE]), int(state[c, _PLACE])
        for i in range(len(x)):
            value = x[i, picks[c]]
            if not np.isfinite(value):
                state[c, _OFFSET] = y[i, 2 * c] = y[i, 2 * c + 1] = np.nan
                continue
            if np.isnan(state[c, _OFFSET]):
                history[c] = state[c] = phase = place = 0
                state[c, _OFFSET] = value
            value -= state[c, _OFFSET]
            total = state[c, _SUM] + value - state[c, _RECENT + phase]
            state[c, _RECENT + phase] = value
            if phase == 0:  # Summed afresh, so that rounding never builds up.
                total = 0.0
                for k in range(stride):
                    total += state[c, _RECENT + k]
                place = (place or length) - 1
            state[c, _SUM] = total
            # Stored twice, so that the newest `length` sums always lie side by side.
            history[c, phase, place] = history[c, phase, place + length] = total
            real = imaginary = 0.0
            start = np.uint64(place)  # A signed index is checked for wrapping, lane by lane.
            for k in range(length):
                past = history[c, phase, start + np.uint64(k)]
                real += taps[own, 0, k] * past
                imaginary += taps[own, 1, k] * past
            if polar:
                y[i, 2 * c] = math.sqrt(real * real + imaginary * imaginary)
                y[i, 2 * c + 1] = math.atan2(imaginary, real)
            else:
                y[i, 2 * c], y[i, 2 * c + 1] = real, imaginary
            phase = phase + 1 if phase + 1 < stride else 0
        state[c, _PHASE], state[c, _PLACE] = phase, place


class Estimator(Protocol):
    """Turns rows of the stage's input into rows of its output."""

    def process(self, x: Array) -> Array: ...

    def reset(self) -> None: ...

    def recover(self, inputs: Sequence[int]) -> None: ...


class Fir:
    """Filters the picked columns, less their first value. A column starts afresh after NaN.

    `taps` is (1 or picks, length), newest first. Each tap weighs the mean of `stride` samples, so
    the work for one sample does not grow with the rate, and yet every sample has an output.
    """

    def __init__(
        self, taps: NDArray[Any], picks: Sequence[int], stride: int = 1, polar: bool = False
    ) -> None:
        self._picks = np.array(picks, dtype=np.int64)
        self._taps = np.ascontiguousarray(np.stack([taps.real, taps.imag], axis=1) / stride)
        self._history = np.zeros((len(picks), stride, 2 * taps.shape[1]))
        self._state = np.zeros((len(picks), _RECENT + stride))
        self._polar, self._width = polar, 2 * len(picks)
        self.reset()

    def process(self, x: Array) -> Array:
        """(samples, 2 * picks): pairs of real and imaginary part, or of magnitude and angle."""
        y = np.empty((len(x), self._width))
        convolve(x, self._picks, self._taps, self._history, self._state, self._polar, y)
        return y

    def reset(self) -> None:
        self._state[:, _OFFSET] = np.nan

    def recover(self, inputs: Sequence[int]) -> None:
        self._state[np.isin(self._picks, inputs), _OFFSET] = np.nan
