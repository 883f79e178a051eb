"""Handing back the memory that a backlog or a full disk has left behind."""

import ctypes
import math
import threading

from reflexd.core.clock import now

_SETTLE_S = 1.0
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGE_BYTES = 256 << 10


class Trimmer:
    """glibc keeps what was freed, so each burst would raise the daemon's size for good."""

    def __init__(self) -> None:
        libc = ctypes.CDLL(None)
        self._trim = getattr(libc, "malloc_trim", None)
        self._due = math.inf
        if self._trim:  # Left alone, both limits grow to the largest block that was ever freed.
            libc.mallopt(_M_TRIM_THRESHOLD, _LARGE_BYTES)
            libc.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)

    def soon(self) -> None:
        self._due = now() + _SETTLE_S

    def supervise(self) -> None:
        if self._trim and now() >= self._due:
            self._due = math.inf
            threading.Thread(target=self._trim, args=(0,), name="trim", daemon=True).start()
