"""What travels through the engine: chunks with the state of each channel, and detections."""

from array import array
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from reflexd.core.channels import kinds_of
from reflexd.core.stage import Stage, StageNotice
from reflexd.core.stream import Chunk, Event, StreamInfo

_TIMINGS_KEPT = 2048


class Fault(IntEnum):
    """Why a channel cannot be trusted. Where several apply, the highest is shown."""

    NONE = 0
    WARMING_UP = 1
    SCALE = 2
    JUMP = 3
    FLAT = 4
    FROZEN = 5
    RAILED = 6
    NAN = 7
    RATE = 8
    SILENT = 9
    LOOSE = 10

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def withheld(self) -> str | None:
        """The reason that a detection in this state gives."""
        return None if not self else "warming_up" if self == Fault.WARMING_UP else "unhealthy"


Faults = NDArray[np.uint8] | None
"""A `Fault` for each channel that holds for a whole chunk, or None if every one is valid.

The same object is passed for as long as nothing changes, so a consumer compares identities.
"""


def by_channel(info: StreamInfo, faults: Faults) -> dict[str, str]:
    if faults is None:
        return {}
    return {info.channels[i]: Fault(faults[i]).label for i in np.flatnonzero(faults)}


class Consumer(Protocol):
    """One that cares for samples alone may inherit the other two methods."""

    def feed(self, chunk: Chunk, faults: Faults) -> None:
        """Take one sample or more."""

    def restart(self) -> None:
        """The next chunk does not follow on from the last."""
        return None

    def silence(self, t: float) -> None:
        """Nothing has come since about `t`. The next chunk ends the silence."""
        return None


class Node:
    """Anything that puts out a stream."""

    def __init__(self, name: str, info: StreamInfo) -> None:
        self.name = name
        self.info = info
        self.consumers: tuple[Consumer, ...] = ()
        """The most urgent first."""
        self.faults: Faults = None
        self.silent = True

    @cached_property
    def kinds(self) -> tuple[str, ...]:
        return kinds_of(self.info)

    def emit(self, chunk: Chunk, faults: Faults) -> None:
        self.faults = faults
        self.silent = False
        for consumer in self.consumers:
            consumer.feed(chunk, faults)

    def emit_restart(self) -> None:
        for consumer in self.consumers:
            consumer.restart()

    def emit_silence(self, t: float) -> None:
        if not self.silent:
            self.silent = True
            for consumer in self.consumers:
                consumer.silence(t)


class Detection(NamedTuple):
    """A crossing, whether or not it may become a trigger."""

    name: str
    t: float
    """The timestamp of the sample that caused it."""
    value: float
    withheld: str | None
    fields: Mapping[str, Any]
    """What else its messages carry."""

    @property
    def genuine(self) -> bool:
        """It came from valid input, outside the refractory time."""
        return self.withheld in (None, "advisory")


class Worker(Protocol):
    """Runs work in order on another thread."""

    def submit(self, work: Callable[[], None], seconds: float) -> bool:
        """Queue work on this many seconds of signal. False if the worker is too far behind."""

    @property
    def idle(self) -> bool: ...


class Runner(Protocol):
    """The members of `Stage` that take samples, or change with them."""

    notices: list[StageNotice]

    @property
    def idle_samples(self) -> int: ...

    def process(self, chunk: Chunk) -> Chunk: ...

    def reset(self) -> None: ...

    def recover(self, inputs: Sequence[int]) -> None: ...

    def do_without(self, inputs: Sequence[int]) -> bool: ...

    def on_marker(self, event: Event) -> None: ...


@dataclass(frozen=True)
class Hooks:
    """How the engine reaches the world. With the first two alone, it is offline and strict."""

    detected: Callable[[Detection], None]
    report: Callable[[str, str, str, float | None], None]
    """Takes an event's kind, source and detail, and the time of its sample if it has one."""
    timer: Callable[[], float] | None = None
    """Times each stage. With it, a stage that raises is isolated instead of ending the run."""
    worker: Callable[[str], Worker] | None = None
    """The worker for a stage that must not hold up the others."""
    clock: Callable[[], float] | None = None
    """The time on the samples' clock, by which a phase-locked trigger measures their age."""
    relocate: Callable[[Stage[Any]], Runner] | None = None
    """Starts a stage's like in another process. It needs `worker` too."""


class Timings:
    """Percentiles of recent durations."""

    def __init__(self) -> None:
        self.count = 0
        self._longest = 0.0
        self._recent = array("d", [0]) * _TIMINGS_KEPT

    def add(self, seconds: float) -> None:
        self._recent[self.count % _TIMINGS_KEPT] = seconds
        self.count += 1
        if seconds > self._longest:
            self._longest = seconds

    def summary_ms(self) -> dict[str, float | None]:
        """The percentiles are of the latest values, and the maximum is of all."""
        if not self.count:
            return {"count": 0, "p50": None, "p99": None, "max": None}
        ordered = np.sort(self._recent[: self.count])
        p50, p99 = (float(ordered[int(share * len(ordered))]) * 1000 for share in (0.5, 0.99))
        return {"count": self.count, "p50": p50, "p99": p99, "max": self._longest * 1000}
