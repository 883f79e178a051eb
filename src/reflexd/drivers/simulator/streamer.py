"""Streaming a simulated participant over LSL in real time."""

import threading
from collections.abc import Collection
from contextlib import ExitStack, closing

from reflexd.core.clock import now
from reflexd.core.stream import Event
from reflexd.drivers.lsl.outlet import Outlet
from reflexd.drivers.simulator.participant import DEFAULT_NAME, SENSORS, Participant
from reflexd.drivers.simulator.settings import Simulation


class Streamer:
    """Streams NAME-eeg, NAME-plate, NAME-imu and NAME-markers from a thread, until closed."""

    def __init__(
        self,
        simulation: Simulation,
        sensors: Collection[str] = SENSORS,
        name: str = DEFAULT_NAME,
        chunk_ms: float = 4.0,
    ) -> None:
        self.participant = Participant(simulation, sensors, name=name)
        """Its times are on the LSL clock."""
        self.events: list[Event] = []
        """Every marker that has been sent."""
        self._chunk_s = chunk_ms / 1e3
        self._stopping = threading.Event()
        self._failure: Exception | None = None
        with ExitStack() as stack:
            self._outlets = {
                sensor: stack.enter_context(closing(Outlet(info)))
                for sensor, info in self.participant.streams.items()
            }
            self._markers = stack.enter_context(closing(Outlet(self.participant.markers)))
            self._opened = stack.pop_all()
        self.participant.start = now()
        self._thread = threading.Thread(target=self._stream, name="simulator", daemon=True)
        self._thread.start()

    def __enter__(self) -> "Streamer":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def wait(self, seconds: float | None = None) -> None:
        """Block for this long, or for ever. Returns early if the streaming fails."""
        self._thread.join(seconds)

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._opened.close()
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _stream(self) -> None:
        try:
            while not self._stopping.is_set():
                self._push_next()
        except Exception as error:  # Raised again by `close`, on the owner's thread.
            self._failure = error

    def _push_next(self) -> None:
        # Computed ahead, so that nothing but the push lies between a sample's time and its sending.
        chunks, events = self.participant.advance(self._chunk_s)
        due = [(chunk.t[-1], sensor) for sensor, chunk in chunks.items() if len(chunk.t)]
        for t, sensor in sorted(due):
            if self._sleep_until(t):
                self._outlets[sensor].push(chunks[sensor])
        if events and self._sleep_until(events[-1].t):
            self._markers.push_events(events)
            self.events += events
        if not due:
            self._sleep_until(self.participant.start + self.participant.elapsed_s)

    def _sleep_until(self, t: float) -> bool:
        while (remaining := t - now()) > 0:
            if self._stopping.wait(remaining):
                return False
        return True
