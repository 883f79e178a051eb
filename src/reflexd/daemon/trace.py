"""A stream, thinned to what a plot can show."""

import math
import threading

import numpy as np

from reflexd.client.wire import TRACE_BUCKET_S
from reflexd.core.jit import kernel
from reflexd.core.pile import Pile
from reflexd.core.stream import Array, Chunk
from reflexd.engine.nodes import Consumer, Faults

_MOST_BYTES = 32 << 20
"""If nobody has taken this much, it is dropped."""


@kernel("i8(f8[::1], f8[:, ::1], f8[::1], f8[:, ::1])", nogil=True)
def _extremes(t: Array, x: Array, times: Array, y: Array) -> int:
    """Returns how many rows of `times` and `y` it has filled."""
    start = rows = 0
    while start < len(t):
        stop, bucket = start + 1, np.floor(t[start] / TRACE_BUCKET_S)
        while stop < len(t) and np.floor(t[stop] / TRACE_BUCKET_S) == bucket:
            stop += 1
        least, greatest = rows, rows + (stop - start > 1)
        times[least], times[greatest] = t[start], t[stop - 1]
        for c in range(x.shape[1]):
            low, high, whole = math.inf, -math.inf, True
            for i in range(start, stop):
                low, high = min(low, x[i, c]), max(high, x[i, c])
                whole &= math.isfinite(x[i, c])
            y[least, c], y[greatest, c] = (low, high) if whole else (math.nan, math.nan)
        start, rows = stop, greatest + 1
    return rows


class Trace(Consumer):
    """The sample path only sets its chunks aside. Another thread takes them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pile: Pile | None = None
        self._states: list[Faults] = []

    def feed(self, chunk: Chunk, faults: Faults) -> None:
        with self._lock:
            if self._pile is None or not self._pile.add(chunk, _MOST_BYTES):
                self._pile, self._states = Pile(chunk), [faults]
            elif faults is not self._states[-1]:
                self._states.append(faults)

    def take(self) -> tuple[Chunk, Faults] | None:
        """What has come since the last call, and the gravest fault that each channel had in it.

        Each bucket of time becomes a row of least and a row of greatest values, so that no peak is
        lost. A channel that misses a value in a bucket has neither. A lone sample stays one row.
        """
        with self._lock:
            pile, states, self._pile = self._pile, self._states, None
        if pile is None:
            return None
        t, x = (np.asarray(part, float) for part in pile.chunk())
        times, y = np.empty(t.shape), np.empty(x.shape)
        rows = _extremes(t, x, times, y)
        faulty = [faults for faults in states if faults is not None]
        gravest = np.max(faulty, axis=0) if len(faulty) > 1 else next(iter(faulty), None)
        return Chunk(times[:rows], y[:rows]), gravest
