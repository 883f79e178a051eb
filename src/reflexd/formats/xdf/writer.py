"""Writing XDF files, for the daemon's recorder and for whole recordings."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from reflexd.core import system
from reflexd.core.errors import InputError
from reflexd.core.recording import Recording
from reflexd.core.stream import Chunk, Event, StreamInfo
from reflexd.formats.xdf import layout

_ROWS = 4096
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL | system.BINARY


class NewFile:
    """A file that only ever ends on a whole chunk.

    It takes `path`, or else the first free one of `NAME_002.xdf`, `NAME_003.xdf`...
    """

    def __init__(self, path: Path, first: int = 1) -> None:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
        for self.number in itertools.count(first):
            self.path = (
                path if self.number == 1 else path.with_stem(f"{path.stem}_{self.number:03}")
            )
            with contextlib.suppress(FileExistsError):
                self._descriptor = os.open(self.path, _NEW_FILE, 0o666)
                break
        self._size = 0

    def append(self, data: bytes) -> None:
        """All of `data`, or none of it and an `OSError`."""
        done, view = 0, memoryview(data)
        try:
            while done < len(data):
                done += system.write_at(self._descriptor, view[done:], self._size + done)
        except OSError:
            with contextlib.suppress(OSError):
                os.ftruncate(self._descriptor, self._size)
            raise
        self._size += done

    def is_deleted(self) -> bool:
        return system.is_deleted(self._descriptor)

    def close(self) -> None:
        try:
            os.fsync(self._descriptor)
        finally:
            os.close(self._descriptor)


@dataclass
class _Track:
    """One XDF stream. A source gets another when its description or its type of value changes."""

    number: int
    channel_format: str
    first: float = 0.0
    last: float = 0.0
    count: int = 0


class Encoder:
    """Turns what is recorded into the bytes of one file. It touches no disk and no thread.

    Streams are known by their name in the rig. `take` returns whole chunks only.
    """

    def __init__(self, header: Mapping[str, Any]) -> None:
        self._header = header
        self._described: dict[str, tuple[str, StreamInfo]] = {
            f"/{role}": (role, info) for role, info in layout.OWN_STREAMS.items()
        }
        self._parts: list[bytes] = []
        self.begin()

    def begin(self) -> None:
        """Start a file that needs nothing from the one before."""
        self._current: dict[str, _Track] = {}
        self._tracks: list[_Track] = []
        stamp = datetime.now().astimezone().isoformat(timespec="seconds")
        self._parts += [layout.file_header(self._header, stamp), layout.boundary()]

    def describe(self, name: str, info: StreamInfo, stage: bool) -> None:
        described = (layout.STAGE if stage else layout.SOURCE, info)
        if self._described.get(name) != described:
            self._described[name] = described
            self._current.pop(name, None)

    def samples(self, name: str, chunk: Chunk) -> None:
        """Raises ValueError or KeyError if they fit no description."""
        t, x = chunk
        shape = (len(t), len(self._described[name][1].channels))
        if x.shape != shape:
            raise ValueError(f"expected samples of shape {shape}, but got {x.shape}")
        if len(t):
            channel_format = layout.format_of(x.dtype)
            track = self._track(name, channel_format, float(t[0]), float(t[-1]), len(t))
            self._parts.append(layout.numeric_samples(track.number, channel_format, t, x))

    def markers(self, name: str, events: Iterable[Event]) -> None:
        self._texts(name, [(event.t, [event.label]) for event in events])

    def marks(self, events: Iterable[Event]) -> None:
        rows = [(event.t, [event.label, repr(float(event.duration_s))]) for event in events]
        self._texts(f"/{layout.MARKS}", rows)

    def messages(self, messages: Iterable[tuple[float, str, Mapping[str, Any]]]) -> None:
        rows = [(t, [topic, layout.to_json(fields)]) for t, topic, fields in messages]
        self._texts(f"/{layout.MESSAGES}", rows)

    def set_header(self, t: float, header: Mapping[str, Any]) -> None:
        self._header = header
        self._texts(f"/{layout.HEADERS}", [(t, [layout.to_json(header)])])

    def end(self) -> None:
        """Write the footers, and a header for each source that stayed silent."""
        for name, (role, info) in self._described.items():
            if name not in self._current and role in (layout.SOURCE, layout.STAGE):
                self._track(name, layout.STRING if info.text else "double64", 0.0, 0.0, 0)
        self._parts += [
            layout.stream_footer(track.number, track.first, track.last, track.count)
            for track in self._tracks
        ]

    def take(self) -> bytes:
        """What has been encoded since the last call, up to a point where readers can resume."""
        parts, self._parts = self._parts, []
        return b"".join([*parts, layout.boundary()]) if parts else b""

    def _texts(self, name: str, rows: Sequence[tuple[float, Sequence[str]]]) -> None:
        if rows:
            track = self._track(
                name, layout.STRING, float(rows[0][0]), float(rows[-1][0]), len(rows)
            )
            self._parts.append(layout.text_samples(track.number, rows))

    def _track(
        self, name: str, channel_format: str, first: float, last: float, count: int
    ) -> _Track:
        role, info = self._described[name]
        if info.text != (channel_format == layout.STRING):
            raise ValueError("expected markers" if info.text else "expected numbers")
        track = self._current.get(name)
        if track is None or track.channel_format != channel_format:
            track = _Track(len(self._tracks) + 1, channel_format, first)
            header = layout.stream_header(track.number, role, name, info, channel_format)
            self._parts += [header, layout.no_clock_offset(track.number, first)]
            self._current[name] = track
            self._tracks.append(track)
        track.last, track.count = last, track.count + count
        return track


def write_recording(recording: Recording, path: Path) -> Path:
    """Write to `path`, or to the next free name if it is taken. Returns the file."""
    file = None
    try:
        file = NewFile(Path(path))
        try:
            _write(recording, file)
        finally:
            file.close()
    except OSError as error:
        if file:
            file.path.unlink(missing_ok=True)
        raise InputError(
            f"cannot write {path}: {error.strerror}. Choose a writable place with free space."
        ) from error
    return file.path


def _write(recording: Recording, file: NewFile) -> None:
    encoder = Encoder(recording.header)
    marks = recording.events
    texts = [stream for stream in recording.streams if stream.info.text]
    for number, stream in enumerate(recording.streams):
        # A name that begins with "/" is in no rig, so the stream is matched as a live one is.
        name = stream.stage or stream.source or f"/{number}"
        encoder.describe(name, stream.info, stage=bool(stream.stage))
        if stream.info.text:
            events = stream.events or (marks if len(texts) == 1 and stream.samples else ())
            markers = [event for event in events if not event.duration_s]
            encoder.markers(name, markers)
            written = set(markers)
            marks = tuple(event for event in marks if event not in written)
        for chunk in stream.chunks():
            for start in range(0, len(chunk.t), _ROWS):
                encoder.samples(name, chunk.part(start, start + _ROWS))
                file.append(encoder.take())
    encoder.marks(marks)
    encoder.messages(
        (fields.get("t_sample") or fields.get("t_sent") or recording.start, topic, fields)
        for topic, fields in recording.messages
    )
    encoder.end()
    file.append(encoder.take())
