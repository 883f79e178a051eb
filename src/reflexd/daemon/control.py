"""Answering requests on the control socket."""

import asyncio
import itertools
import time
from collections import Counter
from typing import TYPE_CHECKING, Any

import zmq
import zmq.asyncio

from reflexd.client.wire import VERSION, Message
from reflexd.config.publish import ROLES
from reflexd.core.clock import now
from reflexd.core.errors import InputError
from reflexd.core.settings import parse
from reflexd.core.stream import Event
from reflexd.daemon.access import may, require, role_of
from reflexd.daemon.log import LOG
from reflexd.daemon.publisher import encode
from reflexd.daemon.requests import REQUESTS, Acknowledge, Ping, read_request
from reflexd.daemon.status import describe

if TYPE_CHECKING:
    from reflexd.daemon.service import Daemon

_PAUSE_S = 0.001
"""Between requests, so that a flood of them leaves the interpreter to the sample path."""
_REST = 4
"""After a costly request, the pause is this many times its cost."""
_MAX_FRAMES = 16
_MAX_SLOW_REQUESTS = 8
_SLOW = (b"record", b"reload")


class ControlServer:
    def __init__(self, socket: "zmq.Socket[bytes]", keyed: bool, daemon: "Daemon") -> None:
        self._socket = zmq.asyncio.Socket.from_socket(socket)
        self._keyed = keyed
        self._daemon = daemon
        self._replies: Counter[str] = Counter()
        self._slow: set[asyncio.Task[None]] = set()
        for model in REQUESTS.values():
            model.model_rebuild(force=True)  # Not on the first request, when samples are flowing.

    async def serve(self) -> None:
        while True:
            frames, role = await self._receive()
            started = time.thread_time()
            # A REQ socket puts an empty frame between its return address and its request.
            split = frames.index(b"", 1) + 1 if b"" in frames[1:3] else 1
            address, request = frames[:split], frames[split:]
            if request and request[0] in _SLOW and may(role, request[0].decode()):
                await self._answer_aside(address, request, role)
            else:
                await self._answer(address, request, role)
            await asyncio.sleep(max(_PAUSE_S, _REST * (time.thread_time() - started)))

    async def _receive(self) -> tuple[list[bytes], str]:
        """A request's first frames and its sender's role. The rest is drained at leisure."""
        frames: list[bytes] = []
        for count in itertools.count(1):
            frame = await self._socket.recv(copy=False)
            if count <= _MAX_FRAMES:
                frames.append(frame.bytes)
            elif count % _MAX_FRAMES == 0:
                await asyncio.sleep(_PAUSE_S)
            if not frame.more:
                break
        return frames, role_of(frame) if self._keyed else ROLES[-1]

    async def _answer_aside(self, address: list[bytes], request: list[bytes], role: str) -> None:
        """A disarm must never queue behind a disk or a model."""
        if len(self._slow) >= _MAX_SLOW_REQUESTS:
            await self._reply(address, "error", ok=False, error="busy. Try again in a moment.")
            return
        task = asyncio.create_task(self._answer(address, request, role))
        self._slow.add(task)
        task.add_done_callback(self._slow.discard)

    async def _answer(self, address: list[bytes], frames: list[bytes], role: str) -> None:
        command = "error"
        try:
            command, fields = read_request(frames)
            request = parse(REQUESTS[command], fields)
            vouches = isinstance(request, Ping) and request.controller is not None
            require(role, "act as a controller" if vouches else command)
            answer = await self._carry_out(command, request)
        except InputError as error:
            await self._reply(address, command, ok=False, error=str(error)[:4000])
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
                daemon.arming.disarm("on request")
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
                await daemon.reload(request.path)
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
        await self._socket.send_multipart([*address, command.encode(), body])
