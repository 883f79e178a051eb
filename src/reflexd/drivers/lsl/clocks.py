"""Bringing a sender's timestamps onto our clock: its offset, its steps and its drift.

A sender drifts if it stamps by counting samples, since its crystal never keeps our time.
"""

import math
import statistics
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from reflexd.core.driver import Report
from reflexd.core.stream import Array

_LOCAL_S = 0.002
_OFFSET_STEP_S = 0.02
_SLEW_S = 0.00002
_INTERVAL_S = 0.1

_CLOCK_STEP_S = 0.05
_PATIENCE_S = 5.0

_MOST_DRIFT = 0.0025
"""An age that grows faster than this share of the time is a backlog, and is left alone."""
_BLOCK_S = 2.0
_AGE_STEP_S = 0.006
"""The least age changes by more than this from one block to the next only if delivery changed."""
_DEADBAND_S = 0.001
_LEAST_DRIFT = 2e-5
_GAIN = 0.1
_EVEN_S = 5e-5


class ClockOffset:
    """Follows the offset between the sender's clock and ours.

    It asks liblsl from a thread of its own: where UDP is blocked, the call never returns.
    """

    def __init__(self, measure: Callable[[], float], same_host: bool) -> None:
        self.seconds = 0.0
        """To add to the stream's timestamps."""
        self.known = threading.Event()
        self._same_host = same_host
        self._stop = threading.Event()
        if same_host:
            self.known.set()  # The first measurement takes most of a second, and will be zero.
        threading.Thread(target=self._follow, args=(measure,), name="clock", daemon=True).start()

    def _follow(self, measure: Callable[[], float]) -> None:
        while not self._stop.is_set():
            # On failure the last offset stands. The reader notices a lost stream by itself.
            with suppress(TimeoutError, RuntimeError):
                self._update(measure())
            self._stop.wait(_INTERVAL_S)

    def _update(self, measured: float) -> None:
        if self._same_host and abs(measured) < _LOCAL_S:
            measured = 0.0
        error = measured - self.seconds
        if not self.known.is_set() or abs(error) > _OFFSET_STEP_S:
            self.seconds = measured
            self.known.set()
        else:
            # In small steps, so that the noise of the measurement never looks like a gap.
            self.seconds += max(-_SLEW_S, min(_SLEW_S, error))

    def close(self) -> None:
        self._stop.set()


class StepFollower:
    """Follows a sender whose clock steps and stays there.

    Until a step is corrected, its samples count as late or as ahead, and cause no trigger. It is
    corrected once it has lasted, and only if the samples' apparent age changed by as much as their
    timestamps jumped. That tells it from a gap, a backlog and jitter.
    """

    def __init__(self, period_s: float, report: Report) -> None:
        self.correction_s = 0.0
        """To add to the stream's timestamps from now on."""
        self._period_s = period_s
        self._report = report
        self._last_t = math.nan
        self._step_s = 0.0
        self._age_before_s = self._least_age_s = math.inf
        self._judge_at = math.inf if not period_s else 0.0

    def observe(self, t: float, count: int, arrived: float) -> bool:
        """Returns whether the chunk may lie after a step that was not yet corrected."""
        jump_s, age_s = t - self._last_t - count * self._period_s, arrived - t
        self._last_t = t
        if self._period_s and (
            jump_s < -_CLOCK_STEP_S or (jump_s > _CLOCK_STEP_S and age_s < -_CLOCK_STEP_S)
        ):
            if not self._step_s:
                self._age_before_s = min(self._age_before_s, self._least_age_s)
            self._step_s += jump_s
            self._least_age_s, self._judge_at = math.inf, arrived + _PATIENCE_S
        if age_s < self._least_age_s:
            self._least_age_s = age_s
        stepped = bool(self._step_s)
        if arrived >= self._judge_at:
            self._judge(arrived)
        return stepped

    def expect(self, jump_s: float) -> None:
        """We move the timestamps by this much ourselves, so it is no step of the sender's."""
        self._last_t += jump_s
        self._least_age_s -= jump_s
        self._age_before_s -= jump_s

    def _judge(self, arrived: float) -> None:
        aged_s = self._least_age_s - self._age_before_s
        if abs(aged_s) > _CLOCK_STEP_S and abs(aged_s + self._step_s) < _CLOCK_STEP_S:
            # Of the two measures of the step, take the one that leaves samples older.
            correction_s = min(aged_s, -self._step_s)
            self.correction_s += correction_s
            self.expect(correction_s)
            detail = f"the sender's clock stepped by {-correction_s:+.3f} s. It is now corrected."
            self._report("clock_step", detail)
        self._age_before_s, self._least_age_s = self._least_age_s, math.inf
        self._step_s, self._judge_at = 0.0, arrived + _PATIENCE_S


class DriftFollower:
    """Stretches timestamps so that the promptest samples keep the age that they had at first.

    Drift changes that age slowly and steadily. A backlog changes it in a step or a steep ramp, and
    then only the rate that was measured before is applied, so the backlog's samples stay late.
    Stamps that jitter were read from a clock. They cannot drift, and are never changed.
    """

    def __init__(self, period_s: float, lag_s: float, report: Report) -> None:
        self.active = False
        """Whether `correct` has anything to do."""
        self._period_s = period_s
        self._lag_s = lag_s
        self._report = report
        self._slope = self._shift_s = 0.0
        """A stamp `t` becomes `t + slope * t + shift_s`."""
        self._drift = 0.0
        self._slopes: deque[float] = deque(maxlen=31)
        self._floors: deque[float] = deque(maxlen=3)
        self._usual_s = self._level_s = math.nan
        """The age of the promptest samples without a backlog, and with the present one."""
        self._last_t = self._began = self._plain_before_s = math.nan
        self._least_s = self._least_plain_s = math.inf
        self._uneven = 0
        self._stepped = self._told = False

    def correct(self, t: Array) -> None:
        t *= 1 + self._slope
        t += self._shift_s

    def observe(self, t: float, count: int, arrived: float, stepped: bool = False) -> float:
        """Returns how far it makes the next timestamps jump, which is nearly always 0."""
        self._stepped |= stepped
        jump_s = 0.0
        plain = (t - self._shift_s) / (1 + self._slope)
        length_s = count * self._period_s
        if abs(plain - self._last_t - length_s) > _EVEN_S + _MOST_DRIFT * length_s:
            self._uneven += 1
        self._last_t = plain
        if arrived - t < self._least_s:
            self._least_s = arrived - t
        if arrived - plain < self._least_plain_s:
            self._least_plain_s = arrived - plain
        if self._period_s and not arrived - self._began < _BLOCK_S:
            if not math.isnan(self._began):
                jump_s = self._judge(arrived - self._began)
            self._began, self._uneven, self._stepped = arrived, 0, False
            self._least_s = self._least_plain_s = math.inf
        return jump_s

    def _judge(self, elapsed_s: float) -> float:
        slope = (self._least_plain_s - self._plain_before_s) / elapsed_s
        self._plain_before_s = self._least_plain_s
        if self._uneven > 1:
            self._floors.clear()
            self._steer(0.0, 0.0)
            return 0.0
        if self._stepped:  # These ages are wrong by the step, and say nothing of drift.
            self._plain_before_s = math.nan
            self._steer(self._drift, 0.0)
            return 0.0
        if abs(slope - self._drift) < _MOST_DRIFT:
            self._slopes.append(slope)
        self._measure_drift()
        error_s = self._error_s(self._least_s - self._lag_s)
        jump_s = 0.0
        if self._drift < 0 and self._level_s < -_AGE_STEP_S and len(self._floors) > 2:
            # It had been running ahead before we joined. No sample is taken after it arrives.
            jump_s, self._usual_s, self._level_s = self._level_s, 0.0, 0.0
            self._floors.clear()
        pull = math.copysign(max(abs(error_s) - _DEADBAND_S, 0.0), error_s) * _GAIN
        self._steer(min(max(self._drift + pull, -_MOST_DRIFT), _MOST_DRIFT), jump_s)
        return jump_s

    def _measure_drift(self) -> None:
        if len(self._slopes) < 3:
            return
        middle = statistics.median(self._slopes)
        if abs(middle) > _MOST_DRIFT:
            return
        scatter = statistics.median(abs(slope - middle) for slope in self._slopes)
        # Jitter cancels out of the mean, and a step in the delay does not move the median.
        middle = sorted([0.0, middle, statistics.fmean(self._slopes)])[1]
        certain = abs(middle) > _LEAST_DRIFT + 5 * scatter / len(self._slopes)
        self._drift = middle if certain else 0.0
        if certain and not self._told and len(self._slopes) >= 8:
            self._told = True
            self._report(
                "drift",
                f"the sender's timestamps run {abs(middle):.3%} {'slow' if middle > 0 else 'fast'},"
                " as when it counts samples. That is being corrected.",
            )

    def _error_s(self, least_s: float) -> float:
        """How much of the promptest samples' age is drift that is not yet corrected."""
        before_s = min(self._floors, default=math.inf)
        self._floors.append(least_s)
        floor_s = min(self._floors)  # One block may hold no prompt sample.
        if math.isnan(self._level_s):
            self._usual_s = floor_s
        drained = self._level_s > self._usual_s and floor_s < self._level_s - _AGE_STEP_S
        if drained or abs(floor_s - before_s) > _AGE_STEP_S:
            self._level_s = floor_s
        if 0 <= self._level_s < self._usual_s or self._usual_s < -_AGE_STEP_S:
            self._usual_s = self._level_s
        if abs(self._level_s - self._usual_s) < _AGE_STEP_S:
            self._level_s = self._usual_s
        if self._drift < 0 and -_AGE_STEP_S <= self._level_s < _DEADBAND_S:
            self._level_s = self._usual_s = _DEADBAND_S  # It ran ahead during the first block.
        return floor_s - self._level_s

    def _steer(self, slope: float, jump_s: float) -> None:
        """Turn about the newest stamp, so that the stamps stay even."""
        self._shift_s += (self._slope - slope) * self._last_t + jump_s
        self._slope = slope
        self.active = bool(slope or self._shift_s)


def observe_both(
    steps: StepFollower, drift: DriftFollower, t: float, count: int, arrived: float
) -> None:
    """Take the newest timestamp of a chunk, already corrected, and the chunk's length.

    Each follower is told what the other does, or it would correct that a second time.
    """
    stepped = steps.observe(t, count, arrived)
    if jump_s := drift.observe(t, count, arrived, stepped):
        steps.expect(jump_s)
