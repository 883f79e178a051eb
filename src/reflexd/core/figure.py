"""Figures for reports. Import this only where one is drawn: matplotlib is slow to load."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
from matplotlib.figure import Figure


@contextmanager
def figure(width_in: float = 9, height_in: float = 3.5) -> Iterator[Figure]:
    """A figure in the reports' style. Call `png` inside the block."""
    with matplotlib.rc_context():
        matplotlib.rcParams["axes.spines.top"] = matplotlib.rcParams["axes.spines.right"] = False
        matplotlib.rcParams["font.size"] = 9
        matplotlib.rcParams["legend.frameon"] = False
        matplotlib.rcParams["text.parse_math"] = False  # A "$" in a user's label stays text.
        matplotlib.rcParams["axes.formatter.min_exponent"] = 9
        yield Figure(figsize=(width_in, height_in), layout="constrained")


def png(drawn: Figure) -> bytes:
    file = io.BytesIO()
    drawn.savefig(file, format="png", dpi=120)
    return file.getvalue()
