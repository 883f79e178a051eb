"""Which keys may connect, and what each may ask for."""

import asyncio
from collections.abc import Mapping

import zmq
import zmq.asyncio
from zmq.utils import z85

from reflexd.client.keys import Key
from reflexd.config.publish import ROLES
from reflexd.core.errors import InputError
from reflexd.daemon.events import Events

ZAP_ENDPOINT = "inproc://zeromq.zap.01"

_LISTENER, _CONTROLLER, _OPERATOR = ROLES
_LEAST_ROLE = {
    "status": _LISTENER,
    "ping": _LISTENER,
    "act as a controller": _CONTROLLER,
    "acknowledge": _CONTROLLER,
    "mark": _CONTROLLER,
    "disarm": _CONTROLLER,
}
"""Everything else is for operators."""
_PAUSE_S = 0.002


def may(role: str, action: str) -> bool:
    return role in ROLES[ROLES.index(_LEAST_ROLE.get(action, _OPERATOR)) :]


def require(role: str, action: str) -> None:
    if not may(role, action):
        raise InputError(
            f"this key is listed under publish.{role}s, so it may not {action}. "
            f"Use a key from publish.{_LEAST_ROLE.get(action, _OPERATOR)}s."
        )


def role_of(frame: zmq.Frame) -> str:
    """The role that `admit` gave to the frame's sender. With none, nothing is allowed."""
    try:
        return str(frame.get("User-Id"))
    except zmq.ZMQError:
        return ""


async def admit(
    zap: "zmq.Socket[bytes]", own: Key, roles: Mapping[str, Mapping[str, str]], events: Events
) -> None:
    """Answer libzmq's question about each new peer, by the ZAP protocol (ZeroMQ RFC 27)."""
    socket = zmq.asyncio.Socket.from_socket(zap)
    known = {key: role for role, listed in roles.items() for key in listed.values()}
    known[own.public] = _OPERATOR
    while True:
        version, request, endpoint, peer, _, mechanism, *shown = await socket.recv_multipart()
        key = z85.encode(shown[0]).decode() if mechanism == b"CURVE" else ""
        role = known.get(key, "")
        await socket.send_multipart(
            [version, request, b"200" if role else b"400", b"", role.encode(), b""]
        )
        if not role:
            detail = f"{peer.decode()} came to {endpoint.decode()} with the unlisted key {key}"
            events.report("denied", "daemon", detail)
        await asyncio.sleep(_PAUSE_S)
