"""Starting and stopping the daemon's recording."""

import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from reflexd import __version__
from reflexd.config.rig import Rig
from reflexd.core.driver import Report
from reflexd.core.stream import Chunk, Event, StreamInfo
from reflexd.formats.xdf.recorder import Recorder


class RecordingControl:
    """Takes everything, and passes it to the recorder while there is one."""

    def __init__(self, run: str, report: Report) -> None:
        self._run = run
        self._report = report
        self._recorder: Recorder | None = None
        self._streams: dict[str, tuple[StreamInfo, bool]] = {}
        self._header: dict[str, Any] = {}
        self._rotate_s: float | None = None
        self._lock = threading.Lock()

    @property
    def active(self) -> bool:
        return self._recorder is not None

    @property
    def path(self) -> Path | None:
        return recorder.path if (recorder := self._recorder) else None

    @property
    def fault(self) -> str | None:
        return recorder.fault if (recorder := self._recorder) else None

    def use(self, rig: Rig, model_hashes: Mapping[str, str]) -> None:
        self._header = {
            "reflexd": __version__,
            "run": self._run,
            "rig_path": str(rig.path.absolute()),
            "rig": rig.text,
            "models": dict(model_hashes),
        }
        self._rotate_s = rig.record.rotate_minutes and rig.record.rotate_minutes * 60
        if recorder := self._recorder:
            recorder.set_header(self._header)

    def start(self, path: Path) -> None:
        """Record to this file, or to the next free name. A running recording ends after that."""
        recorder = Recorder(path.absolute(), self._header, self._report, self._rotate_s)
        with self._lock:
            for name, (info, stage) in self._streams.items():
                recorder.add_stream(name, info, stage)
            recorder, self._recorder = self._recorder, recorder  # type: ignore[assignment]
        if recorder:
            recorder.close()

    def start_in(self, directory: Path) -> None:
        self.start(directory / time.strftime("reflexd-%Y%m%d-%H%M%S.xdf"))

    def stop(self) -> None:
        recorder, self._recorder = self._recorder, None
        if recorder:
            recorder.close()

    def describe(self, name: str, info: StreamInfo, stage: bool = False) -> None:
        with self._lock:
            if self._streams.get(name) != (info, stage):
                self._streams[name] = info, stage
                if recorder := self._recorder:
                    recorder.add_stream(name, info, stage)

    def samples(self, name: str, chunk: Chunk) -> None:
        if recorder := self._recorder:
            recorder.samples(name, chunk)

    def markers(self, name: str, events: Sequence[Event]) -> None:
        if recorder := self._recorder:
            recorder.markers(name, events)

    def mark(self, event: Event) -> None:
        if recorder := self._recorder:
            recorder.mark(event)

    def message(self, topic: str, message: Mapping[str, Any]) -> None:
        if recorder := self._recorder:
            recorder.message(topic, message)
