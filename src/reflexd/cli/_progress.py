"""Progress of long work, on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_INTERVAL_S = 10


@contextmanager
def progress() -> Iterator[Callable[[str, float], None]]:
    """Yield `show(task, fraction)`: a bar on a terminal, and a line now and then in a log."""
    if not sys.stderr.isatty():
        yield _lines()
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        row = bar.add_task("", total=1.0, visible=False)

        def show(task: str, fraction: float) -> None:
            bar.update(row, description=escape(task), completed=fraction, visible=True)

        yield show


def _lines() -> Callable[[str, float], None]:
    due = time.monotonic() + _LOG_INTERVAL_S / 2

    def show(task: str, fraction: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _LOG_INTERVAL_S
            print(f"{task}: {fraction:.0%}", file=sys.stderr, flush=True)

    return show
