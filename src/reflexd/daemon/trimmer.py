"""Handing back the memory that a backlog, a full disk or a flood of requests has left behind.

glibc keeps what was freed, so each burst would raise the daemon's size for good.
"""

import math
import threading

from reflexd.core import system
from reflexd.core.clock import now

_QUIET_S = 1.0


class Trimmer:
    def __init__(self) -> None:
        self._trim = system.memory_trimmer()
        self._due = math.inf
        self._armed = False

    def soon(self) -> None:
        """Each call puts it off, so that it comes once a burst is over."""
        self._due = now() + _QUIET_S

    def supervise(self, armed: bool) -> None:
        if armed and not self._armed:  # The measuring of budgets ends, and frees its notes.
            self.soon()
        self._armed = armed
        if self._trim and now() >= self._due:
            self._due = math.inf
            threading.Thread(target=self._trim, name="trim", daemon=True).start()
