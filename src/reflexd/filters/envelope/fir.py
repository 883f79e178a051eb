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
_OFFSET, _SUM, _PHASE, _TURN, _RECENT = range(5)
_BLOCK = 16


@kernel("void(f8[:, ::1], f8[::1], f8[::1])", fastmath=VECTORISE)
def look_ahead(taps: Array, history: Array, ahead: Array) -> None:
    """Free the first block of `history`, and sum what the rest adds to that block's outputs.

    Indices are unsigned, because a signed one is checked for wrapping, lane by lane.
    """
    length = taps.shape[1]
    for k in range(length - 1, -1, -1):
        history[np.uint64(k + _BLOCK)] = history[np.uint64(k)]
    history[:_BLOCK] = 0
    for first in range(0, _BLOCK, 4):  # Four outputs share each load of a tap.
        r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = 0.0
        for k in range(length):
            real, imaginary = taps[0, k], taps[1, k]
            p0, p1 = history[np.uint64(first + k)], history[np.uint64(first + k + 1)]
            p2, p3 = history[np.uint64(first + k + 2)], history[np.uint64(first + k + 3)]
            r0, i0 = r0 + real * p0, i0 + imaginary * p0
            r1, i1 = r1 + real * p1, i1 + imaginary * p1
            r2, i2 = r2 + real * p2, i2 + imaginary * p2
            r3, i3 = r3 + real * p3, i3 + imaginary * p3
        for k, part in enumerate((r0, i0, r1, i1, r2, i2, r3, i3)):
            ahead[2 * first + k] = part


@kernel(
    "void(f8[:, ::1], i8[::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1], b1,"
    " f8[:, ::1])",
    fastmath=VECTORISE,
)
def _convolve(
    x: Array,
    picks: Array,
    taps: Array,
    history: Array,
    ahead: Array,
    state: Array,
    polar: bool,
    y: Array,
) -> None:
    """The long history is read once a block, so it costs little when it outgrows the cache.

    No output waits for its block to end: the few newest taps are added as the samples come.
    """
    stride, length = history.shape[1], taps.shape[2]
    for c in range(len(picks)):
        own = c if len(taps) > 1 else 0
        phase, turn = int(state[c, _PHASE]), int(state[c, _TURN])
        for i in range(len(x)):
            value = x[i, picks[c]]
            if not np.isfinite(value):
                state[c, _OFFSET] = y[i, 2 * c] = y[i, 2 * c + 1] = np.nan
                continue
            if np.isnan(state[c, _OFFSET]):
                history[c] = ahead[c] = state[c] = phase = 0
                # Blocks are staggered, so that every chunk costs about the same.
                state[c, _OFFSET], turn = value, c % _BLOCK
            value -= state[c, _OFFSET]
            total = state[c, _SUM] + value - state[c, _RECENT + phase]
            state[c, _RECENT + phase] = value
            if phase == 0:  # Summed afresh, so that rounding never builds up.
                total = 0.0
                for k in range(stride):
                    total += state[c, _RECENT + k]
                turn = (turn or _BLOCK) - 1
            if turn == _BLOCK - 1:
                look_ahead(taps[own], history[c, phase], ahead[c, phase])
            state[c, _SUM] = history[c, phase, turn] = total
            real, imaginary = ahead[c, phase, 2 * turn], ahead[c, phase, 2 * turn + 1]
            for k in range(min(_BLOCK - turn, length)):
                past = history[c, phase, np.uint64(turn + k)]
                real += taps[own, 0, k] * past
                imaginary += taps[own, 1, k] * past
            if polar:
                y[i, 2 * c] = math.sqrt(real * real + imaginary * imaginary)
                y[i, 2 * c + 1] = math.atan2(imaginary, real)
            else:
                y[i, 2 * c], y[i, 2 * c + 1] = real, imaginary
            phase = phase + 1 if phase + 1 < stride else 0
        state[c, _PHASE], state[c, _TURN] = phase, turn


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
        self._history = np.zeros((len(picks), stride, _BLOCK + taps.shape[1]))
        self._ahead = np.zeros((len(picks), stride, 2 * _BLOCK))
        self._state = np.zeros((len(picks), _RECENT + stride))
        self._polar, self._width = polar, 2 * len(picks)
        self.reset()

    def process(self, x: Array) -> Array:
        """(samples, 2 * picks): pairs of real and imaginary part, or of magnitude and angle."""
        y = np.empty((len(x), self._width))
        _convolve(
            x, self._picks, self._taps, self._history, self._ahead, self._state, self._polar, y
        )
        return y

    def reset(self) -> None:
        self._state[:, _OFFSET] = np.nan

    def recover(self, inputs: Sequence[int]) -> None:
        self._state[np.isin(self._picks, inputs), _OFFSET] = np.nan
