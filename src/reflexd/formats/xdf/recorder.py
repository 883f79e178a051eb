"""Records a running daemon. Callers only append to a bounded queue; one thread does the rest."""

import contextlib
import itertools
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from reflexd.core.clock import now
from reflexd.core.driver import Report
from reflexd.core.errors import InputError
from reflexd.core.pile import Pile
from reflexd.core.stream import Chunk, Event, StreamInfo
from reflexd.formats.xdf.writer import Encoder, NewFile

QUEUE_BYTES = 64 << 20
"""Samples wait for the disk in this much memory. Messages and markers have an eighth more."""
PERIOD_S = 0.2
SLOW_S = 1.0
SLOW_WITH_BACKLOG_S = 0.5
"""How long the disk may take over a write: as a rule, and once half of the queue is used."""
CLOSE_S = 10.0
_TOO_SLOW = "the disk is too slow"
_PILE_BYTES = 128 << 10
_MESSAGE_BYTES = 1000
_BATCH_ITEMS = 1000
_BATCH_BYTES = 2 << 20
_SAMPLES, _MARKERS, _MARKS, _MESSAGES, _STREAM, _HEADER = range(6)

Item = tuple[int, str, Any, int]
"""Its kind, its stream, its content, and the memory that it is charged beside a pile's own."""


class Recorder:
    """Every method may be called from any thread, and none but `close` waits or raises.

    `report` is called from the recorder's own threads, with "recording_fault" when the disk is
    full or slow, "recording_lost" when something was dropped, and "recording_recovered".
    """

    def __init__(
        self, path: Path, header: Mapping[str, Any], report: Report, rotate_s: float | None = None
    ) -> None:
        self._wanted, self._report, self._rotate_s = Path(path), report, rotate_s
        try:
            self._file = NewFile(self._wanted)
        except OSError as error:
            raise InputError(
                f"cannot record to {path}: {error.strerror}. Choose a writable folder."
            ) from error
        self._encoder = Encoder(header)
        self._queue: deque[Item] = deque()
        self._piles: dict[str, Pile] = {}
        """Each stream's last item in the queue, while more samples may join it."""
        self._lock = threading.Lock()
        self._queued_bytes = 0
        self._lost: dict[str, list[Any]] = {}
        self._unwritten = b""
        self._failure: str | None = None
        self._behind = False
        self._fault: str | None = None
        self._began = self._turned = now()
        self._closing, self._closed = threading.Event(), threading.Event()
        self._writer = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._writer.start()
        # The writer cannot speak while the disk holds it.
        self._watcher = threading.Thread(target=self._watch, name="recorder-watch", daemon=True)
        self._watcher.start()

    @property
    def path(self) -> Path:
        """The file that is being written."""
        return self._file.path

    @property
    def fault(self) -> str | None:
        """Why the file is not being written, from "recording_fault" to "recording_recovered"."""
        return self._fault

    def add_stream(self, name: str, info: StreamInfo, stage: bool = False) -> None:
        """Call it before a stream's first samples, and again whenever it may have changed."""
        with self._lock:
            self._piles.pop(name, None)
        self._put((_STREAM, name, (info, stage), _MESSAGE_BYTES), float("inf"))

    def samples(self, name: str, chunk: Chunk) -> None:
        """They are copied, so a driver may use its buffers again."""
        with self._lock:
            if self._queued_bytes <= QUEUE_BYTES:
                pile = self._piles.get(name)
                if pile is None or not pile.add(chunk, _PILE_BYTES):
                    pile = self._piles[name] = Pile(chunk)
                    self._queue.append((_SAMPLES, name, pile, _MESSAGE_BYTES))
                    self._queued_bytes += _MESSAGE_BYTES
                self._queued_bytes += chunk.t.nbytes + chunk.x.nbytes
                return
        if len(chunk.t):
            self._lose(name, len(chunk.t), chunk.t[0], chunk.t[-1])

    def markers(self, name: str, events: Sequence[Event]) -> None:
        size = _MESSAGE_BYTES * len(events)
        if events and not self._put((_MARKERS, name, events, size), 1.125 * QUEUE_BYTES):
            self._lose(name, len(events), events[0].t, events[-1].t)

    def mark(self, event: Event) -> None:
        if not self._put((_MARKS, "", event, _MESSAGE_BYTES), 1.125 * QUEUE_BYTES):
            self._lose("marks", 1, event.t, event.t)

    def message(self, topic: str, fields: Mapping[str, Any]) -> None:
        """`fields` must not be changed afterwards."""
        t = fields.get("t_sample") or fields.get("t_sent") or now()
        if not self._put((_MESSAGES, "", (t, topic, fields), _MESSAGE_BYTES), 1.125 * QUEUE_BYTES):
            self._lose("messages", 1, t, t)

    def set_header(self, header: Mapping[str, Any]) -> None:
        self._put((_HEADER, "", (now(), header), _MESSAGE_BYTES), float("inf"))

    def close(self) -> None:
        """Write what is queued. Waits `CLOSE_S` at most for a disk that does not answer."""
        if self._closing.is_set():
            return
        self._closing.set()
        self._writer.join(CLOSE_S)
        self._closed.set()
        self._watcher.join(CLOSE_S)
        if self._writer.is_alive() or self._failure:
            cause = self._failure or "the disk does not answer"
            self._report("recording_lost", f"the end of {self.path} was not written: {cause}.")

    def _put(self, item: Item, limit: float) -> bool:
        with self._lock:
            if self._queued_bytes > limit:
                return False
            self._queued_bytes += item[3]
            self._queue.append(item)
            return True

    def _lose(self, name: str, count: int, first: float, last: float) -> None:
        with self._lock:
            lost = self._lost.setdefault(name, [0, first, last])
            lost[0] += count
            lost[2] = last

    def _run(self) -> None:
        closing = False
        while not closing:
            self._turn()
            closing = self._closing.wait(PERIOD_S)
        self._turn()
        self._encoder.end()
        if not self._failure:
            self._flush()
        try:
            self._file.close()
        except OSError as error:
            self._failure = error.strerror or str(error)

    def _turn(self) -> None:
        """Write all that is queued. After a failure it stays queued, and the next turn retries."""
        waiting = len(self._queue)
        while self._flush() and waiting:
            waiting -= self._encode_batch(waiting)
        if not self._failure:
            self._note_losses()
            self._flush()
        if not self._failure and not self._closing.is_set():
            self._rotate()

    def _flush(self) -> bool:
        self._unwritten += self._encoder.take()
        try:
            self._file.append(self._unwritten)
            # Only a write that went through shows that a backlog is down to the disk's pace.
            self._behind = self._has_backlog() and (self._behind or bool(self._unwritten))
            self._unwritten, self._failure = b"", None
        except OSError as error:
            self._failure = error.strerror or str(error)
        self._turned = now()
        return not self._failure

    def _has_backlog(self) -> bool:
        return self._queued_bytes > QUEUE_BYTES / 2

    def _encode_batch(self, most: int) -> int:
        groups: dict[tuple[int, str], list[Any]] = {}
        count = size = 0
        with self._lock:
            self._piles.clear()
        while count < min(most, _BATCH_ITEMS) and size < _BATCH_BYTES:
            kind, name, content, charged = self._queue.popleft()
            count, size = count + 1, size + charged + (content.nbytes if kind == _SAMPLES else 0)
            if kind == _STREAM:
                self._encode(groups)
                self._encoder.describe(name, *content)
            else:
                groups.setdefault((kind, name), []).append(content)
        self._encode(groups)
        with self._lock:
            self._queued_bytes -= size
        return count

    def _encode(self, groups: dict[tuple[int, str], list[Any]]) -> None:
        for (kind, name), contents in groups.items():
            try:
                if kind == _SAMPLES:
                    for pile in contents:
                        self._encoder.samples(name, pile.chunk())
                elif kind == _MARKERS:
                    self._encoder.markers(name, itertools.chain(*contents))
                elif kind == _MARKS:
                    self._encoder.marks(contents)
                elif kind == _MESSAGES:
                    self._encoder.messages(contents)
                else:
                    for t, header in contents:
                        self._encoder.set_header(t, header)
            except Exception as error:  # One faulty driver must not end the others' recording.
                self._report("recording_lost", f'"{name}" could not be recorded: {error!r}.')
        groups.clear()

    def _note_losses(self) -> None:
        with self._lock:
            lost, self._lost = self._lost, {}
        for name, (count, first, last) in lost.items():
            fields = {"source": name, "samples": count, "t_first": first, "t_last": last}
            self._encoder.messages([(first, "lost", fields)])
            detail = f'{count} samples of "{name}" ({last - first:.1f} s) are not in {self.path}.'
            self._report("recording_lost", detail)

    def _rotate(self) -> None:
        try:
            deleted = self._file.is_deleted()
            if not deleted and (self._rotate_s is None or now() - self._began < self._rotate_s):
                return
            following = NewFile(self._wanted, self._file.number + 1)
        except OSError:  # Go on in the present file, and try again at the next turn.
            return
        self._encoder.end()
        previous, self._file, self._began = self._file, following, now()
        with contextlib.suppress(OSError):  # Readers can do without the footers.
            previous.append(self._encoder.take())
        self._encoder.begin()
        threading.Thread(target=_close, args=(previous,), name="recorder-close").start()
        if deleted:
            self._report("recording_lost", f"{previous.path} was deleted. Going on in {self.path}.")

    def _watch(self) -> None:
        overdue = False
        while not self._closed.wait(PERIOD_S):
            patience_s = SLOW_WITH_BACKLOG_S if self._has_backlog() else SLOW_S
            # Twice in a row: if the whole process was held up, the disk is not to blame.
            was_overdue, overdue = overdue, now() - self._turned > patience_s
            fault = self._failure
            if not fault and ((was_overdue and overdue) or self._behind):
                fault = self._fault or _TOO_SLOW  # Catching up after a failure is no new fault.
            reported, self._fault = self._fault, fault
            if fault and fault != reported:
                self._report(
                    "recording_fault",
                    f"cannot write {self.path}: {fault}. Samples wait in memory until "
                    f"{QUEUE_BYTES >> 20} MiB are full. Free space, or record to another disk.",
                )
            elif reported and not fault:
                self._report("recording_recovered", f"{self.path} is being written again.")


def _close(file: NewFile) -> None:
    with contextlib.suppress(OSError):
        file.close()
