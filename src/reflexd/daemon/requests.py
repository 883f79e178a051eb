"""What a request on the control socket may hold, and the queue in which it waits."""

import asyncio
import marshal
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from reflexd.client.wire import VERSION, Message, decode
from reflexd.core.errors import InputError, suggest
from reflexd.core.settings import Settings
from reflexd.daemon.sockets import MAX_REQUEST_BYTES

_Name = Annotated[str, Field(max_length=256)]

_OVERHEAD_BYTES = 512
_PEER_BYTES = 4 << 20
"""Some 7,000 small requests."""
_TOTAL_BYTES = 16 << 20
_FLOOD_BYTES = 64 << 10


def _possible(path: Path) -> Path:
    if not str(path).isprintable() or len(str(path)) > 4096:
        raise ValueError("expected the path of a file")
    return path


_Path = Annotated[Path, AfterValidator(_possible)]


class Arm(Settings):
    t_expires: float | None = None


class Ping(Settings):
    controller: _Name | None = None


class Mark(Settings):
    label: str = Field(min_length=1, max_length=16_384)
    t: float | None = None


class Acknowledge(Settings):
    name: _Name
    seq: int
    t_received: float | None = None
    controller: _Name = "controller"
    run: _Name | None = None


class Record(Settings):
    path: _Path | None = None
    directory: _Path | None = None


class Reload(Settings):
    path: _Path | None = None
    keep_streams: bool = False


REQUESTS: dict[str, type[Settings]] = {
    "status": Settings,
    "arm": Arm,
    "disarm": Settings,
    "ping": Ping,
    "mark": Mark,
    "acknowledge": Acknowledge,
    "record": Record,
    "reload": Reload,
}


def read_request(frames: list[bytes]) -> tuple[str, Message]:
    if sum(map(len, frames)) > MAX_REQUEST_BYTES:
        raise InputError(f"the request is too large: the limit is {MAX_REQUEST_BYTES} bytes.")
    try:
        command, fields = decode(frames)
    except ValueError as error:
        raise InputError(f"malformed request: {error}.") from error
    if command not in REQUESTS:
        raise InputError(f'unknown command "{command[:40]}". {suggest(command, REQUESTS)}')
    if fields.pop("v", VERSION) != VERSION:
        raise InputError(f"this daemon speaks version {VERSION} of the wire format. Upgrade it.")
    return command, fields


class Request(NamedTuple):
    address: list[bytes]
    """What the reply starts with. The first frame names the peer."""
    frames: list[bytes]
    role: str
    disarms: int
    """How many disarms had come before it."""

    @property
    def size(self) -> int:
        return _OVERHEAD_BYTES + sum(map(len, self.address)) + sum(map(len, self.frames))


@dataclass
class _Queue:
    packed: deque[bytes] = field(default_factory=deque)
    """As objects they take much more memory, which Python keeps when the flood is over."""
    size: int = 0
    abandoned: bool = False


class Backlog:
    """Peers take turns, so one that floods holds up only itself."""

    def __init__(self) -> None:
        self._peers: dict[bytes, _Queue] = {}
        self._size = 0
        self._filled = asyncio.Event()

    @property
    def flooded(self) -> bool:
        """Whether far more is waiting than clients who await their replies would send."""
        return self._size > _FLOOD_BYTES

    def add(self, request: Request) -> bool:
        """False if there is no room. Some is kept for peers that have nothing waiting."""
        peer, size = request.address[0], request.size
        queue = self._peers.get(peer) or _Queue()
        room = _TOTAL_BYTES if queue.packed else 2 * _TOTAL_BYTES
        if queue.size + size > _PEER_BYTES or self._size + size > room:
            return False
        self._peers[peer] = queue
        queue.abandoned = False  # A peer that names itself may come back.
        queue.packed.append(marshal.dumps(tuple(request)))
        queue.size += size
        self._size += size
        self._filled.set()
        return True

    def abandon(self, peer: bytes) -> None:
        """The peer has gone. What it asked to be done is still done, but no status is made."""
        if queue := self._peers.get(peer):
            queue.abandoned = True

    async def next(self) -> Request:
        while True:
            while not self._peers:
                self._filled.clear()
                await self._filled.wait()
            peer = next(iter(self._peers))
            queue = self._peers.pop(peer)
            request = Request(*marshal.loads(queue.packed.popleft()))
            queue.size -= request.size
            self._size -= request.size
            if queue.packed:
                self._peers[peer] = queue
            if not (queue.abandoned and request.frames[:1] == [b"status"]):
                return request
            await asyncio.sleep(0)
