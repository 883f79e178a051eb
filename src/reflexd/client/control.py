"""Requests to a running daemon."""

import json
from typing import Any, Self

import zmq

from reflexd.client.wire import DEFAULT_CONTROL, Message, decode
from reflexd.core.errors import InputError, Unavailable


class Control:
    """`request` raises `Unavailable` if no daemon answers, and `InputError` if it refuses."""

    def __init__(self, address: str = DEFAULT_CONTROL, timeout_s: float = 3.0) -> None:
        self.address = address
        self.timeout_s = timeout_s
        self._socket: zmq.Socket[bytes] | None = None

    def request(self, command: str, **fields: Any) -> Message:
        socket = self._socket = self._socket or self._connect()
        socket.send_multipart([command.encode(), json.dumps(fields).encode()])
        if not socket.poll(round(self.timeout_s * 1000)):
            self.close()  # Or the request would wait in its queue, and arm a later daemon.
            raise Unavailable(
                f"no daemon answers at {self.address}. Start one with `reflexd run RIG`, or name "
                "its rig or control endpoint."
            )
        reply = decode(socket.recv_multipart())[1]
        if not reply["ok"]:
            raise InputError(reply["error"])
        return reply

    def _connect(self) -> "zmq.Socket[bytes]":
        socket = zmq.Context.instance().socket(zmq.REQ)
        socket.linger = 0
        try:
            socket.connect(self.address)
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(
                f'"{self.address}" is no endpoint. Write it like {DEFAULT_CONTROL}.'
            ) from error
        return socket

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()
            self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
