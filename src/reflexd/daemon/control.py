"""Answering requests on the control socket."""

import asyncio
import itertools
import time
from collections import Counter
from pathlib import Path
from typing import Any, Protocol

import zmq
import zmq.asyncio

from reflexd.client.wire import VERSION, Message, decode
from reflexd.config.publish import ROLES
from reflexd.core.clock import now
from reflexd.core.errors import InputError, UnreadableFile
from reflexd.core.settings import parse
from reflexd.core.stream import Event
from reflexd.daemon.frames import discard_frames
from reflexd.daemon.log import LOG
from reflexd.daemon.publisher import encode
from reflexd.daemon.requests import REQUESTS, Acknowledge, Backlog, Ping, Request, read_request
from reflexd.daemon.sockets import MAX_REQUEST_BYTES, may, require, role_of
from reflexd.daemon.status import Observable, describe
from reflexd.daemon.trimmer import Trimmer

_PAUSE_S = 0.001
"""Between requests, so that a flood of them leaves the interpreter to the sample path."""
_REST = 4
"""After a costly request, the pause is this many times its cost."""
_READ_AT_A_TIME = 64
_READ_PAUSE_S = 0.002
_MAX_FRAMES = 16
_ADDRESS_FRAMES = 3
_MAX_DISARM_BYTES = 256
_MAX_SLOW_REQUESTS = 8
_SLOW = (b"record", b"reload")
_DONTWAIT = int(zmq.DONTWAIT)


class Controllable(Observable, Protocol):
    """What requests act on."""

    run_id: str
    trimmer: Trimmer

    def beat(self) -> None: ...

    async def record(self, path: Path | None, directory: Path | None) -> Path | None: ...

    async def reload(self, path: Path | None, keep_streams: bool) -> None: ...


class ControlServer:
    """Reading is cheap, and runs ahead of answering, so that a disarm passes all that waits."""

    def __init__(self, socket: "zmq.Socket[bytes]", keyed: bool, daemon: Controllable) -> None:
        self._socket = zmq.asyncio.Socket.from_socket(socket)
        self._plain_socket = socket
        socket.router_mandatory = True  # So that a reply tells whether its peer has gone.
        self._backlog = Backlog()
        self._keyed = keyed
        self._daemon = daemon
        self._replies: Counter[str] = Counter()
        self._slow: set[asyncio.Task[None]] = set()
        for model in REQUESTS.values():
            model.model_rebuild(force=True)  # Not on the first request, when samples are flowing.

    async def serve(self) -> None:
        await asyncio.gather(self._read_all(), self._answer_all())

    async def _read_all(self) -> None:
        for count in itertools.count(1):
            request = await self._receive()
            if _is_disarm(request):
                await self._answer(request)
            elif not self._backlog.add(request):
                detail = "a request was dropped: its sender is thousands ahead of the replies."
                self._daemon.events.report("denied", "daemon", detail)
            if count % _READ_AT_A_TIME == 0:
                await asyncio.sleep(_READ_PAUSE_S)

    async def _answer_all(self) -> None:
        while True:
            request = await self._backlog.next()
            if self._backlog.flooded:
                self._daemon.trimmer.soon()
            started = time.thread_time()
            command = request.frames[0] if request.frames else b""
            if command in _SLOW and may(request.role, command.decode()):
                await self._answer_aside(request)
            else:
                await self._answer(request)
            await asyncio.sleep(max(_PAUSE_S, _REST * (time.thread_time() - started)))

    async def _receive(self) -> Request:
        """As much of a request as it takes to answer or to refuse it."""
        try:  # In a flood, this spares a future for each request.
            frame = self._plain_socket.recv(_DONTWAIT, copy=False)
        except zmq.Again:
            frame = await self._socket.recv(copy=False)
        frames, size = [frame.bytes], 0
        while frame.more and len(frames) < _MAX_FRAMES and size <= MAX_REQUEST_BYTES:
            frame = self._plain_socket.recv(_DONTWAIT, copy=False)  # Messages arrive whole.
            frames.append(frame.bytes)
            size += len(frame) if len(frames) > _ADDRESS_FRAMES else 0
        role = role_of(frame) if self._keyed else ROLES[-1]
        more = frame.more
        while more:
            more = discard_frames(self._plain_socket)
            self._daemon.trimmer.soon()
            await asyncio.sleep(0)  # For the heartbeat.
        # A REQ socket puts an empty frame between its return address and its request.
        split = frames.index(b"", 1) + 1 if b"" in frames[1:_ADDRESS_FRAMES] else 1
        return Request(frames[:split], frames[split:], role, self._daemon.arming.disarm_requests)

    async def _answer_aside(self, request: Request) -> None:
        """A ping must never queue behind a disk or a model."""
        if len(self._slow) >= _MAX_SLOW_REQUESTS:
            error = "busy. Try again in a moment."
            await self._reply(request.address, "error", ok=False, error=error)
            return
        task = asyncio.create_task(self._answer(request))
        self._slow.add(task)
        task.add_done_callback(self._slow.discard)

    async def _answer(self, asked: Request) -> None:
        address, frames, role = asked.address, asked.frames, asked.role
        command = "error"
        try:
            command, fields = read_request(frames)
            request = parse(REQUESTS[command], fields)
            vouches = isinstance(request, Ping) and request.controller is not None
            require(role, "act as a controller" if vouches else command)
            if command == "arm" and asked.disarms != self._daemon.arming.disarm_requests:
                raise InputError("a disarm came after this request to arm. Ask again.")
            answer = await self._carry_out(command, request)
        except InputError as error:
            kind = {"kind": "unreadable"} if isinstance(error, UnreadableFile) else {}
            await self._reply(address, command, ok=False, error=str(error)[:4000], **kind)
        except Exception as error:
            LOG.exception("the %s request failed", command)
            await self._reply(address, command, ok=False, error=f"internal error: {error!r:.500}")
        else:
            await self._reply(address, command, ok=True, **answer)

    async def _carry_out(self, command: str, request: Any) -> dict[str, Any]:
        daemon = self._daemon
        answer: Message = {}
        match command:
            case "status":
                return describe(daemon)
            case "arm":
                if request.t_expires is not None and now() > request.t_expires:
                    raise InputError("the request to arm came too late. Ask again.")
                daemon.arming.arm()
                daemon.beat()
            case "disarm":
                daemon.arming.disarm_on_request()
                daemon.beat()
            case "ping":
                if request.controller is not None:
                    daemon.arming.heard_from(request.controller)
                answer = {"endpoints": daemon.endpoints, "secured": daemon.secured}
            case "mark":
                event = Event(now() if request.t is None else request.t, request.label)
                daemon.engine.mark(event)
                daemon.recording.mark(event)
                return {"t": event.t}
            case "acknowledge":
                return self._acknowledge(request)
            case "record":
                path = await daemon.record(request.path, request.directory)
                return {"path": path and str(path)}
            case "reload":
                await daemon.reload(request.path, request.keep_streams)
        return {"state": daemon.state, "armed": daemon.dispatcher.armed, **answer}

    def _acknowledge(self, request: Acknowledge) -> dict[str, Any]:
        if request.run not in (None, self._daemon.run_id):
            raise InputError("that trigger came from an earlier run of the daemon.")
        t = now() if request.t_received is None else request.t_received
        dispatcher = self._daemon.dispatcher
        latency_s = dispatcher.acknowledge(request.name, request.seq, t, request.controller)
        return {"latency_ms": latency_s * 1000}

    async def _reply(self, address: list[bytes], command: str, **fields: Any) -> None:
        self._replies[command] += 1
        envelope = {"v": VERSION, "run": self._daemon.run_id, "seq": self._replies[command]}
        if "error" in fields:  # It may quote the request, which need not be valid Unicode.
            fields["error"] = fields["error"].encode(errors="replace").decode()
        body = encode({**envelope, "t_sent": now(), **fields})
        try:
            await self._socket.send_multipart([*address, command.encode(), body], _DONTWAIT)
        except zmq.Again:
            pass  # The peer does not read its replies.
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
            self._backlog.abandon(address[0])


def _is_disarm(request: Request) -> bool:
    """Only one that will be carried out, since a refusal costs more and must wait its turn."""
    frames = request.frames
    if len(frames) != 2 or frames[0] != b"disarm" or len(frames[1]) > _MAX_DISARM_BYTES:
        return False
    try:
        return may(request.role, "disarm") and decode(frames)[1] in ({}, {"v": VERSION})
    except ValueError:
        return False
