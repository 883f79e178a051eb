"""The LSL driver."""

import ctypes
import socket
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, NonNegativeFloat, model_validator

from reflexd.core.clock import now
from reflexd.core.driver import Binding, Driver, Report, SourceSettings
from reflexd.core.errors import InputError, Unavailable, listed
from reflexd.core.stream import MAX_RATE_HZ, Chunk, Event, StreamInfo
from reflexd.drivers.lsl.binding import StreamBinder
from reflexd.drivers.lsl.clocks import ClockOffset, DriftFollower, StepFollower, observe_both
from reflexd.drivers.lsl.description import (
    carries_markers,
    describe,
    label_of,
    measure_rate,
    scales,
)
from reflexd.drivers.lsl.discovery import (
    DISCOVERY_S,
    WHY_INVISIBLE,
    discover,
    identify,
    seen_ahead,
)
from reflexd.drivers.lsl.library import load

_ANSWER_S = 2.0
_BUFFER_S = 30
_REDISCOVER_S = 1.0
_FOREIGN_CLOCK_S = 3600.0

WAIT_S = 0.1
_MAX_VALUES = 1 << 16
_READY_VIEWS = 64
_TIMEOUT = -1


class LslSettings(SourceSettings):
    name: str | None = None
    """The stream's name."""
    type: str | None = None
    """The stream's type, such as "EEG", in any case."""
    source_id: str | None = None
    """The stream's id."""
    hostname: str | None = None
    """The machine that sends it, where nothing else tells two streams apart."""
    rate_hz: float | None = Field(None, gt=0, le=MAX_RATE_HZ)
    """The rate of a stream that declares none, or a wrong one."""
    timestamps: Literal["stream", "arrival"] = "stream"
    """Use "arrival" if the stamps are on no clock that reflexd knows. It hides steady delay."""
    lag_ms: NonNegativeFloat = 0
    """How long before its timestamp a sample was really taken. It counts against budgets."""

    @model_validator(mode="after")
    def _selects(self) -> Self:
        if not (self.name or self.type or self.source_id):
            raise ValueError(
                "say which stream with name, type or source_id. `reflexd streams` lists them"
            )
        return self

    def imposed_rate_hz(self) -> float | None:
        return self.rate_hz

    def matches(self, info: StreamInfo) -> bool:
        return (
            self.name in (None, info.name)
            and self.source_id in (None, info.source_id)
            and (self.type is None or self.type.casefold() == info.type.casefold())
        )

    def wanted(self) -> str:
        keys = ("name", "type", "source_id", "hostname")
        return " and ".join(f'{key} "{getattr(self, key)}"' for key in keys if getattr(self, key))


class LslDriver(Driver[LslSettings]):
    """An LSL stream of samples or markers."""

    Settings = LslSettings

    def __init__(self, settings: LslSettings, report: Report) -> None:
        super().__init__(settings, report)
        self._inlet: Any = None
        self._offset: ClockOffset | None = None
        self._puller: Puller | None = None
        self._last: Chunk | None = None
        self._arrived_at = 0.0
        self._binder = StreamBinder(report)

    def binding(self) -> Binding | None:
        return self._binder.binding()

    def restore(self, binding: Binding) -> None:
        self._binder.restore(binding)

    def release(self) -> None:
        self._binder.release()

    def connect(self) -> StreamInfo:
        pylsl = load()
        stream = self._select()
        self._uid = stream.uid()
        # liblsl's own recovery is slow, would hide the break from us, and takes a stream
        # with the same source_id from any machine.
        self._inlet = pylsl.StreamInlet(stream, _BUFFER_S, recover=False, as_numpy=True)
        try:
            described = self._inlet.info(_ANSWER_S)
            info = describe(described)
            if self.settings.rate_hz and not info.text:
                info = replace(info, rate_hz=self.settings.rate_hz)
            elif carries_markers(stream, info):
                info = replace(info, text=True, rate_hz=0.0)
            elif not info.rate_hz and not self.settings.optional:
                info = replace(info, measured_hz=measure_rate(stream))
            self._same_host = stream.hostname() == socket.gethostname()
            self._synchronise(self._same_host)
        except (TimeoutError, RuntimeError) as error:
            raise Unavailable(f"{identify([stream])} does not answer. {WHY_INVISIBLE}") from error
        assert self._offset is not None
        self._binder.take(stream, info.channels, self._offset)
        self._puller = None if info.text else Puller(self._inlet, scales(described))
        self._period_s = 1 / info.rate_hz if info.rate_hz else 0.0
        self._steps = StepFollower(self._period_s, self.report)
        self._arrival = self.settings.timestamps == "arrival"
        self._lag_s = self.settings.lag_ms / 1000
        self._drift = DriftFollower(self._period_s, self._lag_s, self.report)
        self._epoch_s: float | None = None
        self._last = None
        self._quiet_s = 0.0
        # The first read subscribes. Samples then cannot pile up while the stages are being built.
        return info

    def _select(self) -> Any:
        streams = seen_ahead()
        if not any(map(self._is_wanted, streams)):
            streams = discover(DISCOVERY_S)
        found = self._binder.choose([stream for stream in streams if self._is_wanted(stream)])
        if len(found) > 1:
            raise InputError(
                f"{len(found)} LSL streams have {self.settings.wanted()}: {identify(found)}. "
                "Tell them apart with name, type, source_id or hostname, or stop one."
            )
        if not found:
            others = listed(f'"{s.name()}" (type "{s.type()}")' for s in streams)
            raise Unavailable(
                f"no LSL stream has {self.settings.wanted()}. In reach: {others}. {WHY_INVISIBLE}"
            )
        return found[0]

    def _is_wanted(self, stream: Any) -> bool:
        brief = StreamInfo(stream.name(), (), (), 0, stream.type(), stream.source_id())
        return self.settings.matches(brief) and self.settings.hostname in (None, stream.hostname())

    def _synchronise(self, same_host: bool) -> None:
        self._offset = ClockOffset(partial(self._inlet.time_correction, _ANSWER_S), same_host)
        if self.settings.timestamps == "stream" and not self._offset.known.wait(_ANSWER_S):
            raise Unavailable(
                "unsynchronised: the sender does not answer clock probes, so the age of its "
                "samples is unknown. Open UDP ports 16572-16604 on it."
            )

    def read(self) -> Chunk | Sequence[Event] | None:
        assert self._offset is not None
        if self._last is not None:  # Only now, since it affects later chunks alone.
            t, self._last = self._last.t, None
            observe_both(self._steps, self._drift, t.item(-1), len(t), self._arrived_at)
        offset_s = self._offset.seconds + self._steps.correction_s - self._lag_s
        if self._puller is None:
            return self._read_markers(offset_s)
        chunk = self._puller.pull(offset_s + (self._epoch_s or 0.0))
        if chunk is None:
            self._notice_replacement()
            return None
        self._quiet_s = 0.0
        binder = self._binder
        binder.arrived_at = arrived = now()
        if self._arrival:
            binder.stamped_at = arrived
            return self._restamped(chunk)
        if self._epoch_s is None:
            self._epoch_s = self._find_epoch_s(chunk.t.item(-1))
            np.add(chunk.t, self._epoch_s, out=chunk.t)
        elif self._drift.active:
            self._drift.correct(chunk.t)
        self._last, self._arrived_at, binder.stamped_at = chunk, arrived, chunk.t.item(-1)
        return chunk

    def _restamped(self, chunk: Chunk) -> Chunk:
        ages = self._lag_s + self._period_s * np.arange(len(chunk.t))[::-1]
        return Chunk(now() - ages, chunk.x)

    def _read_markers(self, offset_s: float) -> Sequence[Event] | None:
        asked_at = now()
        try:
            values, t = self._inlet.pull_sample(WAIT_S)
        except RuntimeError as error:
            raise Unavailable("the LSL stream was closed or its connection broke") from error
        if values is None:
            # Markers may be hours apart, so an open connection has to count as a sign of life.
            self._binder.arrived_at = self._binder.stamped_at = asked_at
            return None
        t = now() - self._lag_s if self._arrival else t + offset_s
        t += self._find_epoch_s(t)
        self._binder.arrived_at, self._binder.stamped_at = now(), t
        return [Event(t, label_of(values))]

    def _find_epoch_s(self, t: float) -> float:
        """What brings a stamp onto the LSL clock."""
        if abs(t - now()) < _FOREIGN_CLOCK_S:
            return 0.0
        # Nothing measures another machine's wall clock, and an error would falsify every age.
        if self._same_host and abs(t - time.time()) < _FOREIGN_CLOCK_S:
            return now() - time.time()
        unix = " That looks like Unix time, but not this machine's." if t > 1e9 else ""
        raise InputError(
            f"the stream stamps a sample {t:.0f} when the LSL clock reads {now():.0f}.{unix} "
            'Make the sender use local_clock(), or set timestamps = "arrival".'
        )

    def _notice_replacement(self) -> None:
        """A sender that loses power never closes its connection: look for its successor."""
        self._quiet_s += WAIT_S
        if self._period_s and self._quiet_s >= _REDISCOVER_S:
            self._quiet_s = 0.0
            streams = discover(DISCOVERY_S, self._is_wanted)
            self._binder.note_absence(streams)
            if streams and all(stream.uid() != self._uid for stream in streams):
                raise Unavailable("the LSL stream was replaced by a new one")

    def close(self) -> None:
        self._binder.disconnect()
        if self._offset is not None:
            self._offset.close()
        if self._inlet is not None:
            self._inlet.close_stream()
        self._inlet = self._offset = self._puller = None


class Puller:
    """Waits for one sample, then takes all that have arrived.

    This is `pull_chunk(min_samples=1)` with the arguments of liblsl's call prepared once. pylsl
    builds them anew each time, which takes longer than the rest of the sample path.
    """

    def __init__(self, inlet: Any, scales: NDArray[Any] | None = None) -> None:
        channels = self._channels = inlet.channel_count
        rows = max(_MAX_VALUES // channels, 2)
        # Filled, so that the system provides their pages now and not during the first backlog.
        self._t = np.ones(rows)
        self._x = np.ones((rows, channels), inlet.np_dtype)
        self._scales = scales
        self._out = self._x if scales is None else np.ones(self._x.shape, scales.dtype)
        self._views = [self._view(count) for count in range(_READY_VIEWS)]
        self._error = ctypes.c_int()
        self._inlet = inlet  # Keeps the handle alive.
        self._wait = inlet.do_pull_chunk
        # Draining never blocks, so it need not give the GIL to another source's thread.
        address = ctypes.cast(inlet.do_pull_chunk, ctypes.c_void_p).value or 0
        self._drain = ctypes.PYFUNCTYPE(ctypes.c_ulong)(address)

        def arguments(start: int, count: int, wait_s: float) -> tuple[Any, ...]:
            return (
                inlet.obj,
                ctypes.c_void_p(self._x[start:].ctypes.data),
                ctypes.c_void_p(self._t[start:].ctypes.data),
                ctypes.c_size_t(count * channels),
                ctypes.c_size_t(count),
                ctypes.c_double(wait_s),
                ctypes.byref(self._error),
            )

        self._first, self._rest = arguments(0, 1, WAIT_S), arguments(1, rows - 1, 0.0)

    def pull(self, offset_s: float) -> Chunk | None:
        """A view of the buffers, which the next call overwrites."""
        if not self._wait(*self._first):
            if self._error.value not in (0, _TIMEOUT):
                raise Unavailable("the LSL stream was closed or its connection broke")
            return None
        count = 1 + self._drain(*self._rest) // self._channels
        chunk = self._views[count] if count < _READY_VIEWS else self._view(count)
        if self._scales is not None:
            np.multiply(self._x[:count], self._scales, out=chunk.x)
        if offset_s:
            np.add(chunk.t, offset_s, out=chunk.t)
        return chunk

    def _view(self, count: int) -> Chunk:
        return Chunk(self._t[:count], self._out[:count])
