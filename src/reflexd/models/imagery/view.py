"""Which filtered samples a model sees. Training and the stage share this one description."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from reflexd.core.stream import Array
from reflexd.filters.iir import Cascade

# Markers often lie exactly on a sample or halfway between two, where rounding would decide.
_EARLY_PERIODS = 0.3


@dataclass(frozen=True)
class View:
    sections: list[list[float]]
    """The IIR filter ahead of the window, which also takes off any DC offset."""
    length: int
    """Samples that reach the model."""
    stride: int
    """They lie this far apart, counted back from the window's end."""
    lag: int
    """Samples from a cue to the end of its window."""

    @property
    def span(self) -> int:
        return (self.length - 1) * self.stride + 1

    def cascade(self, picks: Any) -> Cascade:
        return Cascade(np.array(self.sections), picks)


def cue_sample(t: Array, cue_s: float, rate_hz: float) -> int:
    """Where a cue lies among the times `t`: below 0 before them, and `len(t)` after them."""
    place = cue_s - _EARLY_PERIODS / rate_hz
    if place < t[0]:
        return -int((t[0] - place) * rate_hz)
    return int(np.searchsorted(t, place))
