"""The daemon's log. A terminal or a journal that stalls must not stall anything else."""

import logging
import os
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from reflexd.core.errors import printable

LOG = logging.getLogger("reflexd")

_PRIORITIES = {logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_MAX_LINES = 1000


class _Handler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(_MAX_LINES)
        self._journal = "JOURNAL_STREAM" in os.environ
        # The journal keeps the time itself, and reads the priority from a prefix.
        layout = "%(message)s" if self._journal else "%(asctime)s %(message)s"
        self.setFormatter(logging.Formatter(layout, "%H:%M:%S"))

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"<{_PRIORITIES.get(record.levelno, 3)}>" if self._journal else ""
        text = self.format(record)
        lines = text.splitlines() if record.exc_info else [text]
        with suppress(queue.Full):
            self.lines.put_nowait("".join(f"{prefix}{printable(line)}\n" for line in lines))

    def write_all(self) -> None:
        while (line := self.lines.get()) is not None:
            with suppress(OSError):
                os.write(sys.stderr.fileno(), line.encode(errors="replace"))


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    handler = _Handler()
    writer = threading.Thread(target=handler.write_all, name="log", daemon=True)
    writer.start()
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    LOG.propagate = False
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        with suppress(queue.Full):
            handler.lines.put_nowait(None)
        writer.join(1)
