"""When the daemon may be armed."""

from reflexd.core.clock import now
from reflexd.core.errors import InputError
from reflexd.daemon.dispatch import Dispatcher

_FORGET_S = 60.0
_MAX_CONTROLLERS = 64


class Arming:
    """Arms on request. If the rig requires a controller, stays armed only while one pings."""

    def __init__(self, dispatcher: Dispatcher, at_start: bool) -> None:
        self.required_ms: float | None = None
        self._dispatcher = dispatcher
        self._awaited = at_start
        self._heard: dict[str, float] = {}

    def arm(self) -> None:
        if not self._allowed:
            raise InputError(
                "the rig sets publish.require_controller_ms, and no controller is connected. "
                "Start the controller, then arm."
            )
        self._dispatcher.set_armed(True, "on request")

    def disarm(self, why: str) -> None:
        self._awaited = False
        self._dispatcher.set_armed(False, why)

    def heard_from(self, controller: str) -> None:
        t = now()
        self._heard.pop(controller, None)
        kept = [item for item in self._heard.items() if t - item[1] < _FORGET_S]
        self._heard = dict([*kept[1 - _MAX_CONTROLLERS :], (controller, t)])

    def silences_ms(self) -> dict[str, float]:
        """How long ago each controller was last heard."""
        return {controller: (now() - t) * 1000 for controller, t in self._heard.items()}

    def supervise(self) -> None:
        if self._awaited and self._allowed:
            self._awaited = False
            self._dispatcher.set_armed(True, "by --arm")
        elif self._dispatcher.armed and not self._allowed:
            self.disarm(f"no controller for {self.required_ms:g} ms. Arm again once it is back.")

    @property
    def _allowed(self) -> bool:
        limit_ms = self.required_ms
        return limit_ms is None or any(ms <= limit_ms for ms in self.silences_ms().values())
