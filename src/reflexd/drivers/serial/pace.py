"""A device's true rate and phase, from when its samples arrive."""

from collections import deque
from collections.abc import Sequence
from itertools import pairwise

Point = tuple[int, float]
"""A sample's number, and when it arrived."""

_BLOCK_S = 0.25
_HISTORY_BLOCKS = 120
_WANDER_S = 0.05
_BEAT_S = 8.0
_JITTER_S = 0.004


def envelope_period(points: Sequence[Point]) -> float | None:
    """The slope of the line that lies just under the points, halfway through their time.

    Transport only ever adds delay, so the earliest arrivals mark the device's clock.
    """
    hull: list[Point] = []
    for n, t in points:
        while len(hull) > 1:
            (n0, t0), (n1, t1) = hull[-2:]
            if (t1 - t0) * (n - n0) < (t - t0) * (n1 - n0):
                break
            hull.pop()
        hull.append((n, t))
    for (n0, t0), (n1, t1) in pairwise(hull):
        if t1 >= (points[0][1] + points[-1][1]) / 2 and n1 > n0 and t1 > t0:
            return (t1 - t0) / (n1 - n0)
    return None


class Pace:
    """Fits that line to the earliest arrival of each quarter second, over half a minute."""

    def __init__(self, rate_hz: float, points: Sequence[Point]) -> None:
        self._nominal_s = self.period_s = 1 / rate_hz
        self._points: deque[Point] = deque(maxlen=_HISTORY_BLOCKS)
        self._origin = 0.0
        self.restart(points)

    def restart(self, points: Sequence[Point]) -> None:
        """Forget all but these points."""
        self._recent: list[Point] = []
        self._floor: Point | None = None
        self._fit(points)
        stride = max(1, len(points) // 4)
        blocks = (points[start : start + stride] for start in range(0, len(points), stride))
        self._points.clear()
        self._points.extend(min(block, key=self._delay) for block in blocks)
        self._best: Point | None = None
        self._block_end = points[-1][1] + _BLOCK_S

    def time_of(self, number: int) -> float:
        return self._origin + number * self.period_s

    def observe(self, number: int, arrival: float) -> None:
        point = (number, arrival)
        delay = self._delay(point)
        if delay < self._origin:
            self._origin, self._floor = delay, point
        self._recent.append(point)
        if len(self._recent) > 3 and arrival - self._recent[0][1] > _WANDER_S:
            floor = min(self._recent, key=self._delay)
            if floor is not point:  # Else a backlog may be draining.
                self._floor = floor
                self._follow()
            self._recent.clear()
        if self._best is None or delay < self._delay(self._best):
            self._best = point
        if arrival >= self._block_end:
            self._points.append(self._best)
            self._best, self._block_end = None, arrival + _BLOCK_S
            self._fit(list(self._points))

    def shift(self, seconds: float) -> None:
        """The device's phase has moved, and its rate has not."""
        self._points = deque(((n, t + seconds) for n, t in self._points), _HISTORY_BLOCKS)
        self._origin += seconds
        self._best = None
        self._floor = self._floor and (self._floor[0], self._floor[1] + seconds)
        self._recent.clear()

    def _delay(self, point: Point) -> float:
        return point[1] - point[0] * self.period_s

    def _fit(self, points: Sequence[Point]) -> None:
        newest = points[-1][1]
        if period_s := envelope_period(points):
            # Jitter can mimic a small error in the rate, but not a large or a lasting one.
            error = min(max(period_s / self._nominal_s, 0.05), 20) - 1
            doubt = _JITTER_S / (newest - points[0][1])
            self.period_s = self._nominal_s * (1 + error**3 / (error**2 + doubt**2))
        # An adapter's timer beats slowly against the samples, which hides the phase for a while.
        self._origin = min(self._delay(point) for point in points if point[1] >= newest - _BEAT_S)
        self._follow()

    def _follow(self) -> None:
        """A device that times itself with delays wanders from any line."""
        if self._floor:
            self._origin = max(self._origin, self._delay(self._floor) - _JITTER_S)
