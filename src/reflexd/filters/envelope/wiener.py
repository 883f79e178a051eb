"""One channel's rhythm, estimated from many channels."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from reflexd.core.jit import kernel
from reflexd.core.stream import Array
from reflexd.filters.envelope.design import Grid
from reflexd.filters.envelope.fir import Fir

LEVEL_S = 0.6
"""The time constant of the recent amplitude."""


@kernel("void(f8[:, ::1], f8, f8, f8, f8[::1], f8[:, ::1])")
def pool(parts: Array, limit: float, doubt: float, step: float, level: Array, y: Array) -> None:
    for i in range(len(parts)):
        real, imaginary = parts[i, 2::2].sum(), parts[i, 3::2].sum()
        size = math.hypot(real, imaginary)
        share = limit / size if size > limit else 1.0
        real, imaginary = parts[i, 0] + share * real, parts[i, 1] + share * imaginary
        power = real * real + imaginary * imaginary
        level[0] = level[0] + step * (math.sqrt(power) - level[0]) if np.isfinite(power) else 0.0
        y[i, 0] = math.sqrt(power + doubt * level[0])
        y[i, 1] = math.atan2(imaginary, real)


class Wiener:
    """The first channel's own filter, plus a correction that sums one filter for each channel.

    The correction is at most `limit`, so that an artefact elsewhere cannot pass for a burst.
    The magnitude of the best estimate is less than the best estimate of the magnitude, most of all
    in the troughs. So the error's power is added, as `doubt` times the recent amplitude.
    """

    def __init__(self, arrays: Mapping[str, Any], picks: Sequence[int], grid: Grid) -> None:
        self._fir = Fir(arrays["taps"], [picks[0], *picks], grid.stride)
        step = -math.expm1(-1 / (LEVEL_S * grid.rate_hz))
        self._rule = (float(arrays["limit"]), float(arrays["doubt"]), step)
        self._level = np.zeros(1)

    def process(self, x: Array) -> Array:
        y = np.empty((len(x), 2))
        pool(self._fir.process(x), *self._rule, self._level, y)
        return y

    def reset(self) -> None:
        self._fir.reset()
        self._level[0] = 0

    def recover(self, inputs: Sequence[int]) -> None:
        self.reset()
