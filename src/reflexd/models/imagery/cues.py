"""One decision for each cue, on the same samples whenever its marker arrives."""

import bisect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from reflexd.core.ring import Ring
from reflexd.core.stream import Array
from reflexd.models.imagery.view import View, cue_sample

HOLD_S = 0.2
"""How long a decision stays on the outputs."""
LATEST_S = 1.0
"""A marker that arrives this long after its decision was due is too stale to act on."""

_MOST_WAITING = 4096
_BLOCK = 256


class Cued:
    """Puts out a row for every sample: a decision while it is held, and zeros otherwise."""

    def __init__(
        self, view: View, rate_hz: float, channels: int, outputs: int, decide: Callable[..., Any]
    ) -> None:
        self._view, self._rate_hz, self._decide = view, rate_hz, decide
        self._hold, self._latest = math.ceil(HOLD_S * rate_hz), round(LATEST_S * rate_hz)
        self._ring = Ring(view.span + abs(view.lag) + self._latest + _BLOCK, channels)
        self._waiting: list[float] = []
        self._decision = np.zeros(outputs)
        self._held = 0

    def mark(self, cue_s: float) -> None:
        if math.isfinite(cue_s) and cue_s not in self._waiting:
            bisect.insort(self._waiting, cue_s)
            del self._waiting[_MOST_WAITING:]

    def reset(self) -> None:
        """Markers go on waiting: how early one came must not decide whether it counts."""
        self._ring.clear()
        self._held = 0

    def process(self, t: Array, x: Array) -> Array:
        y = np.zeros((len(t), len(self._decision)))
        for start in range(0, len(t), _BLOCK):
            rows = slice(start, start + _BLOCK)
            self._ring.push(t[rows], x[rows])
            if self._held or self._waiting:
                self._fill(y[rows])
        return y

    def _fill(self, y: Array) -> None:
        view, done = self._view, 0
        t, x = self._ring.latest(len(self._ring))
        first = len(t) - len(y)
        while self._waiting:
            cue = cue_sample(t, self._waiting[0], self._rate_hz)
            due, stop = cue + max(view.lag, 0), cue + view.lag + 1
            if due >= len(t):
                break
            del self._waiting[0]
            if stop < view.span or first - due > self._latest:
                continue
            row = max(due - first, done)
            self._show(y[done:row])
            window = x[stop - view.span : stop]
            self._decision[:] = self._decide(window) if math.isfinite(window.sum()) else np.nan
            self._held, done = self._hold, row
        self._show(y[done:])

    def _show(self, y: Array) -> None:
        y[: self._held] = self._decision
        self._held = max(0, self._held - len(y))
