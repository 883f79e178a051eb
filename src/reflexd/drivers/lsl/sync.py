"""Following the offset between a stream's clock and ours."""

import threading
from collections.abc import Callable
from contextlib import suppress

_LOCAL_S = 0.002
_STEP_S = 0.02
_SLEW_S = 0.00002
_INTERVAL_S = 0.1


class ClockOffset:
    """Asks liblsl from a thread of its own: where UDP is blocked, the call never returns."""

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
        if not self.known.is_set() or abs(error) > _STEP_S:
            self.seconds = measured
            self.known.set()
        else:
            # In small steps, so that the noise of the measurement never looks like a gap.
            self.seconds += max(-_SLEW_S, min(_SLEW_S, error))

    def close(self) -> None:
        self._stop.set()
