"""The wire format: two frames, a UTF-8 topic and a JSON object."""

import json
from collections.abc import Sequence
from typing import Any

VERSION = 1
HEARTBEAT_S = 0.05

DEFAULT_TRIGGERS = "tcp://127.0.0.1:5560"
DEFAULT_SIGNALS = "tcp://127.0.0.1:5561"
DEFAULT_CONTROL = "tcp://127.0.0.1:5562"

Message = dict[str, Any]


def decode(frames: Sequence[bytes]) -> tuple[str, Message]:
    """The topic and the fields. Raises `ValueError` for anything else."""
    if len(frames) != 2:
        raise ValueError(f"expected two frames, a topic and a JSON object, but got {len(frames)}")
    try:
        fields = json.loads(frames[1], parse_constant=_refuse)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
    if not isinstance(fields, dict):
        raise ValueError("the second frame is not a JSON object")
    return frames[0].decode(), fields


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is not JSON")
