"""Listening to the daemon. The only request that it is ever sent is `status`."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator

import zmq
from pydantic_core import from_json

from reflexd.client.control import Control, route
from reflexd.client.endpoints import connect
from reflexd.client.keys import Key
from reflexd.client.wire import Message
from reflexd.core.errors import InputError, Unavailable
from reflexd.monitor.knowledge import Knowledge
from reflexd.monitor.traces import Traces

_STATUS_S = 1.0
_TICK_S = 0.1
"""Messages are taken in batches: waking for each would compete with the daemon for a core."""
_SIGNALS_S = 0.1
"""The longest that signals may keep the heartbeat waiting. On a busy machine, traces lag."""
_SOCKETS = ("triggers", "signals")
# Every trigger is also a detection, so the send of a trigger need not serve the monitor.
_TOPICS = ("heartbeat", "detection.", "event")

Socket = zmq.Socket[bytes]


class Watch:
    """Other threads read `knowledge` and `traces` under `lock`."""

    def __init__(self, control: Control, key: Key | None) -> None:
        self.address = control.address
        self.lock = threading.Lock()
        self.knowledge = Knowledge()
        self.traces = Traces()
        self._control = control
        self._key = key
        self._run = ""
        self._sockets: dict[str, Socket] = {}
        self._streams: set[str] = set()

    def ask(self) -> None:
        """Fetch the status once. Raises `InputError` if that is refused."""
        t_asked = time.monotonic()
        try:
            status = self._control.request("status")
        except Unavailable as error:
            with self.lock:
                self.knowledge.problem = str(error)
            return
        self._route(status)  # Refused here, and not among the subscriptions, if a key is missing.
        with self.lock:
            if self.knowledge.take_status(status, t_asked, time.monotonic()):
                self.traces.clear()

    def _route(self, status: Message) -> tuple[list[str], Key | None]:
        return route(status, self.address, self._key, _SOCKETS)

    def keep_asking(self) -> None:
        while True:
            time.sleep(_STATUS_S)
            try:
                self.ask()
            except InputError as error:
                with self.lock:
                    self.knowledge.problem = str(error)

    def keep_listening(self) -> None:
        while True:
            with self.lock:
                status, wanted = self.knowledge.status, self.traces.wanted(time.monotonic())
            if status is not None:
                self._follow(status, wanted)
                self._take_news()
                self._take_signals()
            time.sleep(_TICK_S)

    def _follow(self, status: Message, wanted: set[str]) -> None:
        if status["run"] != self._run:
            for socket in self._sockets.values():
                socket.close()
            addresses, key = self._route(status)
            self._sockets = {
                name: connect(zmq.SUB, address, key)
                for name, address in zip(_SOCKETS, addresses, strict=True)
            }
            self._run, self._streams = status["run"], set()
            for topic in _TOPICS:
                self._sockets["triggers"].subscribe(topic)
        for name in wanted - self._streams:
            self._sockets["signals"].subscribe(f"signal.{name}")
        for name in self._streams - wanted:
            self._sockets["signals"].unsubscribe(f"signal.{name}")
        self._streams = wanted

    def _take_news(self) -> None:
        started = time.monotonic()
        messages = list(_waiting(self._sockets["triggers"], math.inf))
        with self.lock:
            self.knowledge.listened_at = started
            for topic, message in messages:
                self.knowledge.take(topic, message, time.monotonic())

    def _take_signals(self) -> None:
        batches: dict[str, list[Message]] = defaultdict(list)
        for topic, message in _waiting(self._sockets["signals"], time.monotonic() + _SIGNALS_S):
            batches[topic.removeprefix("signal.")].append(message)
        with self.lock:
            for name in batches.keys() & self._streams:
                if messages := [
                    message for message in batches[name] if message["run"] == self._run
                ]:
                    self.traces.add(name, messages, time.monotonic())


def _waiting(socket: Socket, deadline: float) -> Iterator[tuple[str, Message]]:
    while time.monotonic() < deadline:
        try:
            topic = socket.recv(zmq.NOBLOCK)
        except zmq.Again:
            return
        yield topic.decode(), from_json(socket.recv())
