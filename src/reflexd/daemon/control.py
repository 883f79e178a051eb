"""Answering requests on the control socket."""

import asyncio
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import zmq
import zmq.asyncio
from pydantic import Field

from reflexd.client.wire import VERSION, decode
from reflexd.core.clock import now
from reflexd.core.errors import InputError, suggest
from reflexd.core.settings import Settings, parse
from reflexd.core.stream import Event
from reflexd.daemon.log import LOG
from reflexd.daemon.publisher import encode
from reflexd.daemon.status import describe

if TYPE_CHECKING:
    from reflexd.daemon.service import Daemon

_PAUSE_S = 0.001
"""Between requests, so that a flood of them leaves the interpreter to the sample path."""
_MAX_SLOW_REQUESTS = 8

_Name = Annotated[str, Field(max_length=256)]


class _Ping(Settings):
    controller: _Name | None = None


class _Mark(Settings):
    label: str = Field(min_length=1, max_length=16_384)
    t: float | None = None


class _Acknowledge(Settings):
    name: _Name
    seq: int
    t_received: float | None = None
    controller: _Name = "controller"
    run: _Name | None = None


class _Record(Settings):
    path: Path | None = None
    directory: Path | None = None


class _Reload(Settings):
    path: Path | None = None


_REQUESTS: dict[str, type[Settings]] = {
    "status": Settings,
    "arm": Settings,
    "disarm": Settings,
    "ping": _Ping,
    "mark": _Mark,
    "acknowledge": _Acknowledge,
    "record": _Record,
    "reload": _Reload,
}
_SLOW = ("record", "reload")


class ControlServer:
    def __init__(self, socket: "zmq.Socket[bytes]", daemon: "Daemon") -> None:
        self._socket = zmq.asyncio.Socket.from_socket(socket)
        self._daemon = daemon
        self._replies: Counter[str] = Counter()
        self._slow: set[asyncio.Task[None]] = set()
        for model in _REQUESTS.values():
            model.model_rebuild(force=True)  # Not on the first request, when samples are flowing.

    async def serve(self) -> None:
        while True:
            frames = await self._socket.recv_multipart()
            # A REQ socket puts an empty frame between its return address and its request.
            split = frames.index(b"") + 1 if b"" in frames[1:3] else 1
            address, request = frames[:split], frames[split:]
            if request and request[0].decode(errors="replace") in _SLOW:
                await self._answer_aside(address, request)
            else:
                await self._answer(address, request)
            await asyncio.sleep(_PAUSE_S)

    async def _answer_aside(self, address: list[bytes], request: list[bytes]) -> None:
        """A disarm must never queue behind a disk or a model."""
        if len(self._slow) >= _MAX_SLOW_REQUESTS:
            await self._reply(address, "error", ok=False, error="busy. Try again in a moment.")
            return
        task = asyncio.create_task(self._answer(address, request))
        self._slow.add(task)
        task.add_done_callback(self._slow.discard)

    async def _answer(self, address: list[bytes], frames: list[bytes]) -> None:
        command = "error"
        try:
            try:
                asked, fields = decode(frames)
            except ValueError as error:
                raise InputError(f"malformed request: {error}.") from error
            if asked not in _REQUESTS:
                raise InputError(f'unknown command "{asked[:40]}". {suggest(asked, _REQUESTS)}')
            command = asked
            fields.pop("v", None)
            answer = await self._carry_out(command, parse(_REQUESTS[command], fields))
        except InputError as error:
            await self._reply(address, command, ok=False, error=str(error)[:4000])
        except Exception as error:
            LOG.exception("the %s request failed", command)
            await self._reply(address, command, ok=False, error=f"internal error: {error!r:.500}")
        else:
            await self._reply(address, command, ok=True, **answer)

    async def _carry_out(self, command: str, request: Any) -> dict[str, Any]:
        daemon = self._daemon
        match command:
            case "status":
                return describe(daemon)
            case "arm":
                daemon.arming.arm()
                daemon.beat()
            case "disarm":
                daemon.arming.disarm("on request")
                daemon.beat()
            case "ping" if request.controller is not None:
                daemon.arming.heard_from(request.controller)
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
        return {"state": daemon.state, "armed": daemon.dispatcher.armed}

    def _acknowledge(self, request: _Acknowledge) -> dict[str, Any]:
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
