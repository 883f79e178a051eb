"""Listening to the daemon. It is sent nothing but `status` and an anonymous `ping`."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import zmq
from pydantic_core import from_json

from reflexd.client.control import Control, key_for
from reflexd.client.endpoints import connect, reachable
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


class _Route(NamedTuple):
    """How to subscribe to one run of the daemon."""

    run: str
    addresses: list[str]
    key: Key | None


class Watch:
    """Other threads read `knowledge` and `traces` under `lock`."""

    def __init__(self, control: Control, key: Key | None) -> None:
        self.address = control.address
        self.lock = threading.Lock()
        self.knowledge = Knowledge()
        self.traces = Traces()
        self._control = control
        self._key = key
        self._route: _Route | None = None
        self._followed: _Route | None = None
        self._sockets: dict[str, Socket] = {}
        self._streams: set[str] = set()

    def ask(self) -> None:
        """Fetch the status once. Raises `InputError` if that is refused."""
        try:
            t_asked, status, t = time.monotonic(), self._control.request("status"), time.monotonic()
            if self._route is None or self._route.run != status["run"]:
                self._route = self._find_route()
        except Unavailable as error:
            with self.lock:
                self.knowledge.problem = str(error)
            return
        with self.lock:
            if self.knowledge.take_status(status, t_asked, t):
                self.traces.clear()

    def _find_route(self) -> _Route:
        ping = self._control.request("ping")
        addresses = [reachable(ping["endpoints"][name], self.address) for name in _SOCKETS]
        return _Route(ping["run"], addresses, key_for(ping, addresses, self._key))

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
                wanted = self.traces.wanted(time.monotonic())
            if route := self._route:
                self._follow(route, wanted)
                self._take_news()
                self._take_signals()
            time.sleep(_TICK_S)

    def _follow(self, route: _Route, wanted: set[str]) -> None:
        if route is not self._followed:
            for socket in self._sockets.values():
                socket.close()
            self._sockets = {
                name: connect(zmq.SUB, address, route.key)
                for name, address in zip(_SOCKETS, route.addresses, strict=True)
            }
            self._followed, self._streams = route, set()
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
            run = self.knowledge.status and self.knowledge.status["run"]
            for name in batches.keys() & self._streams:
                if messages := [message for message in batches[name] if message["run"] == run]:
                    self.traces.add(name, messages, time.monotonic())


def _waiting(socket: Socket, deadline: float) -> Iterator[tuple[str, Message]]:
    while time.monotonic() < deadline:
        try:
            topic = socket.recv(zmq.NOBLOCK)
        except zmq.Again:
            return
        yield topic.decode(), from_json(socket.recv())
