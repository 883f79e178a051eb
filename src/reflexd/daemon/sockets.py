"""Binding the daemon's endpoints."""

import errno
import fcntl
import os
from contextlib import ExitStack
from pathlib import Path

import zmq

from reflexd.config.publish import PublishSettings
from reflexd.core.errors import SettingError

MAX_REQUEST_BYTES = 1 << 16
_QUEUE = 1000
"""Messages kept for one slow peer. It loses the rest, and sees that from `seq`."""


class Sockets:
    """The three sockets, bound. Raises `SettingError` for an endpoint that cannot be."""

    def __init__(self, settings: PublishSettings) -> None:
        self.endpoints: dict[str, str] = {}
        """As bound, so with any wildcard port filled in."""
        with ExitStack() as undo:
            self._context = zmq.Context()
            undo.callback(self._context.destroy, linger=200)  # Time for the last heartbeat.
            self.triggers = self._bind(undo, "triggers", settings.triggers, zmq.PUB)
            self.signals = self._bind(undo, "signals", settings.signals, zmq.XPUB)
            self.control = self._bind(undo, "control", settings.control, zmq.ROUTER)
            self._undo = undo.pop_all()

    def _bind(self, undo: ExitStack, key: str, address: str, kind: int) -> "zmq.Socket[bytes]":
        socket = self._context.socket(kind)
        socket.sndhwm, socket.rcvhwm = _QUEUE, _QUEUE
        socket.maxmsgsize = MAX_REQUEST_BYTES
        try:
            if address.startswith("ipc://") and not address.startswith("ipc://@"):
                undo.callback(os.close, _claim(Path(address.removeprefix("ipc://"))))
            socket.bind(address)
        except (zmq.ZMQError, OSError) as error:
            if error.errno in (errno.EADDRINUSE, errno.EWOULDBLOCK):
                problem = "is in use, perhaps by another reflexd. Stop that, or choose another."
            else:
                problem = f"cannot be bound: {error.strerror}. Choose an address of this machine."
            raise SettingError(key, f"{address} {problem}") from error
        self.endpoints[key] = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        return socket

    def close(self) -> None:
        self._undo.close()


def _claim(path: Path) -> int:
    """libzmq would take an ipc path from a running daemon without a word, so lock it first."""
    descriptor = os.open(f"{path}.lock", os.O_RDONLY | os.O_CREAT, 0o660)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
