"""What an `n1` network sees: every few samples a new row, mixed from the last few rows."""

import base64
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reflexd.core.jit import VECTORISE, kernel
from reflexd.core.stream import Array

TAPS_KEY = "reflexd.taps"
"""Where a model's metadata holds the taps, as base64 of little-endian float32."""

_STEP, _NEEDED, _SKIP, _SOUND, _NEXT = range(5)

Single = NDArray[np.float32]


def dump_taps(taps: Array) -> str:
    return base64.b64encode(taps.astype("<f4").tobytes()).decode()


def load_taps(text: str, lags: int, channels: int) -> Single:
    values = np.frombuffer(base64.b64decode(text), "<f4")
    return values.astype(np.float32).reshape(lags, channels, -1)


@kernel("void(f4[::1], i8)")
def _shift(values: Single, by: int) -> None:
    for start in range(0, len(values) - by, by):
        older, newer = values[start : start + by], values[start + by : start + 2 * by]
        for i in range(by):
            older[i] = newer[i]


@kernel("i8(f8[:, ::1], i8, f4[:, ::1], f4[::1], f4[::1], i8[::1])", fastmath=VECTORISE)
def _advance(x: Array, start: int, taps: Single, recent: Single, window: Single, s: Any) -> int:
    channels, width, added = x.shape[1], len(taps), -1
    for i in range(start, len(x)):
        if added >= 0 and not s[_SKIP]:
            s[_NEXT] = i
            return added
        row, total = x[i], 0.0
        for c in range(channels):
            total += row[c]
        if not math.isfinite(total):
            if added >= 0:  # The row just added is not to answer for a later sample.
                s[_NEXT] = i
                return added
            s[_SOUND] = -1
        if s[_SKIP]:
            s[_SKIP] -= 1
            continue
        s[_SKIP], s[_SOUND], added = s[_STEP] - 1, min(s[_SOUND] + 1, s[_NEEDED]), i
        _shift(recent, channels)
        _shift(window, width)
        for c in range(channels):
            recent[len(recent) - channels + c] = row[c]
        for k in range(width):
            weights, mixed = taps[k], np.float32(0)
            for j in range(len(recent)):
                mixed += weights[j] * recent[j]
            window[len(window) - width + k] = mixed
    s[_NEXT] = len(x)
    return added


class Rows:
    """Keeps `window`, of shape (1, rows, width), up to date in place.

    Its newest row is the sum over k of `taps[k]` applied to the sample k steps back. Mixing each
    row once, as it arrives, spares the network from doing so for the whole window each time.
    """

    def __init__(self, taps: Single, rows: int, step: int, settling: int) -> None:
        lags, channels, width = taps.shape
        self.window = np.zeros((1, rows, width), np.float32)
        self.needed = settling + lags + rows - 1
        """The rows that must have arrived, with no NaN among them, before the window is sound."""
        self._taps = np.ascontiguousarray(taps[::-1].reshape(-1, width).T)
        self._recent = np.zeros(lags * channels, np.float32)
        self._flat = self.window.reshape(-1)
        self._state = np.array([step, self.needed, 0, 0, 0])
        self._read = self._state.data

    def advance(self, x: Array, start: int) -> tuple[int, bool, int]:
        """Take samples from `start` on, and stop short of a second new row.

        Returns the sample that became a row (or -1), whether the window is sound, and the first
        sample that is still to be taken.
        """
        added = _advance(x, start, self._taps, self._recent, self._flat, self._state)
        return added, self._read[_SOUND] == self.needed, self._read[_NEXT]

    def reset(self) -> None:
        self._state[_SKIP:] = 0
