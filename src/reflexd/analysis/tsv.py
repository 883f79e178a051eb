"""The tables that a replay writes."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from pydantic_core import to_json

from reflexd.analysis.replay import Replayed
from reflexd.core.files import write_atomically
from reflexd.core.stream import Chunk, StreamInfo
from reflexd.daemon.engine.flow import Faults

_TABS = bytes.maketrans(b",", b"\t")


def table(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, "excel-tab", lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def write_results(folder: Path, result: Replayed) -> None:
    """The triggers as BIDS events, every detection with its fate, and the engine's events."""
    triggers = [(_time(d.t), 0, d.name, d.value) for d in result.detections if not d.withheld]
    detections = [(_time(d.t), 0, d.name, d.value, d.withheld or "n/a") for d in result.detections]
    faults = [(_time(e.t), 0, e.kind, e.source, e.detail) for e in result.events]
    bids = ("onset", "duration", "trial_type")
    write_atomically(folder / "triggers.tsv", table([(*bids, "value"), *triggers]))
    write_atomically(folder / "detections.tsv", table([(*bids, "value", "withheld"), *detections]))
    write_atomically(folder / "health.tsv", table([(*bids, "source", "detail"), *faults]))


def _time(t: float | None) -> str:
    return "n/a" if t is None else f"{t:.6f}"


class SignalTable:
    """Writes a stage's output as it comes, with nan where there is no value."""

    def __init__(self, file: BinaryIO, info: StreamInfo, start: float) -> None:
        self._file = file
        self._start = start
        file.write(table([("time_s", *info.channels)]))

    def feed(self, chunk: Chunk, faults: Faults) -> None:
        rows = np.column_stack([np.round(chunk.t - self._start, 6), chunk.x])
        # A JSON encoder prints numbers exactly, and several times faster than `savetxt`.
        text = to_json(rows.tolist())[2:-2].replace(b"],[", b"\n").translate(_TABS)
        self._file.write(text.replace(b"NaN", b"nan").replace(b"Infinity", b"inf") + b"\n")

    def restart(self) -> None:
        pass

    def silence(self, t: float) -> None:
        pass
