"""What a stage's `fit` and `assess` receive and return."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reflexd.core.errors import SettingError, listed
from reflexd.core.stream import Array, Event, StreamInfo


@dataclass(frozen=True)
class Run:
    """An unbroken stretch of a recording, as the stage's input carried it."""

    name: str
    """The file. One with gaps yields several runs of the same name."""
    person: str
    info: StreamInfo
    t: Array
    """(samples,) seconds from the file's first sample."""
    x: Array
    """(samples, channels)"""
    events: tuple[Event, ...] = ()
    faulty: NDArray[np.bool_] | None = None
    """(samples, channels), true where a fault would hold a trigger; None if nowhere."""
    teachers: Mapping[str, "Run"] = field(default_factory=dict)
    """The same stretch of each of `StageSettings.teachers`."""
    fingerprints: tuple[str, ...] = ()
    """Of the samples of each source behind it. They recognise the file under any name."""

    def onsets(self, label: str) -> Array:
        return np.array([event.t for event in self.events if event.label == label])


def require_events(runs: Sequence[Run], label: str, least: int, key: str = "event") -> None:
    """Refuse to fit on an unknown label or on too few events."""
    labels = [event.label for run in runs for event in run.events]
    count = labels.count(label)
    if count == 0:
        present = listed((f'"{name}" ({labels.count(name)})' for name in sorted(set(labels))), 30)
        raise SettingError(
            key,
            f'no event is labelled "{label}". Labels present: {present}. '
            "Use one of them, or put a NAME_events.tsv beside each file.",
        )
    if count < least:
        raise SettingError(
            key,
            f'found {count} "{label}" events, and at least {least} are needed. '
            "Record more, or pass more files.",
        )


def _in_turn(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [function(item) for item in items]


def _unwatched(task: str, fraction: float) -> None:
    pass


@dataclass(frozen=True)
class Job:
    """How a piece of long work is run."""

    seed: int = 0
    progress: Callable[[str, float], None] = _unwatched
    """Takes what is being done, and the share of it that is finished."""
    map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]] = _in_turn
    """Runs folds, perhaps in other processes: the function and the items must pickle."""
    search: int = 0
    """Trials of a random search over settings, where a stage offers one."""
    repeats: int | None = None
    """How often a randomised validation is repeated; None for the stage's default."""

    @property
    def in_process(self) -> bool:
        """`map` calls the function here, so it may report its own progress."""
        return self.map is _in_turn


@dataclass(frozen=True)
class Section:
    """One part of a report. All text is plain, and is escaped where it is shown."""

    title: str
    text: str = ""
    table: Sequence[Sequence[object]] = ()
    """The header row, then the rows."""
    figure: bytes | None = None
    """A PNG."""
    data: Mapping[str, Any] = field(default_factory=dict)
    """The figures behind it, for the JSON report."""
    warning: bool = False
    code: str = ""
    """Shown as it is, line for line."""


@dataclass(frozen=True)
class Fitted:
    model: bytes
    """The whole model file."""
    summary: str
    """A few lines for the terminal."""
    sections: Sequence[Section] = ()
    """The report that is written beside the model."""
