"""The `[publish]` table."""

import ipaddress
import re
from typing import Annotated, Self

from pydantic import AfterValidator, PositiveFloat, model_validator

from reflexd.client.wire import DEFAULT_CONTROL, DEFAULT_SIGNALS, DEFAULT_TRIGGERS
from reflexd.core.settings import Settings

_TCP = re.compile(r"tcp://([\w.*-]+):(\d{1,5}|\*)", re.ASCII)


def _endpoint(address: str) -> str:
    address = address.strip().replace("tcp://localhost:", "tcp://127.0.0.1:")
    tcp = _TCP.fullmatch(address)
    if not (tcp and (tcp[2] == "*" or 0 < int(tcp[2]) < 65536)) and not re.match(
        "ipc://.", address
    ):
        raise ValueError(f'"{address}" is no endpoint. Write tcp://127.0.0.1:5560 or ipc:///a/path')
    return address


Endpoint = Annotated[str, AfterValidator(_endpoint)]


def is_local(address: str) -> bool:
    """Whether only this machine can reach the endpoint."""
    tcp = _TCP.fullmatch(address)
    try:
        return tcp is None or ipaddress.ip_address(tcp[1]).is_loopback
    except ValueError:
        return False


class PublishSettings(Settings):
    triggers: Endpoint = DEFAULT_TRIGGERS
    """Triggers, detections, heartbeats and events."""
    signals: Endpoint = DEFAULT_SIGNALS
    """The samples of sources and stages."""
    control: Endpoint = DEFAULT_CONTROL
    """Status, arming and other requests."""
    require_controller_ms: PositiveFloat | None = None
    """Arm only while a controller is connected, and disarm when it is silent for this long."""

    @property
    def endpoints(self) -> dict[str, str]:
        return {"triggers": self.triggers, "signals": self.signals, "control": self.control}

    def same_sockets(self, other: "PublishSettings") -> bool:
        ignored = {"require_controller_ms"}
        return self.model_dump(exclude=ignored) == other.model_dump(exclude=ignored)

    @model_validator(mode="after")
    def _safe(self) -> Self:
        fixed = [address for address in self.endpoints.values() if not address.endswith(":*")]
        if len(set(fixed)) < len(fixed):
            raise ValueError("triggers, signals and control each need an endpoint of their own")
        for key, address in self.endpoints.items():
            if not is_local(address):
                raise ValueError(f"{key} = {address} is open to other machines. Use 127.0.0.1")
        return self
