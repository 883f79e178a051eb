"""Following a sender whose clock steps and stays there."""

import math

from reflexd.core.driver import Report

_STEP_S = 0.05
_PATIENCE_S = 5.0


class StepFollower:
    """Until a step is corrected, its samples count as late or as ahead, and cause no trigger.

    It is corrected once it has lasted, and only if the samples' apparent age changed by as much as
    their timestamps jumped. That tells it from a gap, a backlog and jitter.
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

    def observe(self, t: float, count: int, arrived: float) -> None:
        """Take the newest timestamp of a chunk, already corrected, and the chunk's length."""
        jump_s, age_s = t - self._last_t - count * self._period_s, arrived - t
        self._last_t = t
        if self._period_s and (jump_s < -_STEP_S or (jump_s > _STEP_S and age_s < -_STEP_S)):
            if not self._step_s:
                self._age_before_s = min(self._age_before_s, self._least_age_s)
            self._step_s += jump_s
            self._least_age_s, self._judge_at = math.inf, arrived + _PATIENCE_S
        if age_s < self._least_age_s:
            self._least_age_s = age_s
        if arrived >= self._judge_at:
            self._judge(arrived)

    def _judge(self, arrived: float) -> None:
        aged_s = self._least_age_s - self._age_before_s
        if abs(aged_s) > _STEP_S and abs(aged_s + self._step_s) < _STEP_S:
            # Of the two measures of the step, take the one that leaves samples older.
            correction_s = min(aged_s, -self._step_s)
            self.correction_s += correction_s
            self._last_t += correction_s
            self._least_age_s -= correction_s
            detail = f"the sender's clock stepped by {-correction_s:+.3f} s. It is now corrected."
            self._report("clock_step", detail)
        self._age_before_s, self._least_age_s = self._least_age_s, math.inf
        self._step_s, self._judge_at = 0.0, arrived + _PATIENCE_S
