"""The daemon's clock, as seen from here."""

import math

_DRIFT = 500e-6
"""How fast two clocks may part. It is the most that NTP slews one."""
_PINGS = 3


class RemoteClock:
    """Bounds on the daemon's time minus ours, which hold however uneven the network's delay is.

    No message arrives before it was sent, and no reply is sent before its request.
    """

    def __init__(self) -> None:
        self._low, self._high = -math.inf, math.inf
        self._at = 0.0
        self._pings = 0

    @property
    def known(self) -> bool:
        return self._pings >= _PINGS

    @property
    def offset_s(self) -> float:
        """The best guess. Bounds that include zero are those of one machine's clock."""
        return 0.0 if self._low <= 0 <= self._high else (self._low + self._high) / 2

    @property
    def uncertainty_s(self) -> float:
        return self._high - self._low

    def latest(self, t: float) -> float:
        """The most that the daemon's clock can read when ours reads `t`."""
        return t + self._high + _DRIFT * abs(t - self._at)

    def heard(self, t_sent: float, t: float) -> None:
        """A message that the daemon stamped `t_sent` was here by our `t`."""
        self._narrow(t_sent - t, math.inf, t)

    def pinged(self, t_asked: float, t_sent: float, t: float) -> None:
        self._narrow(t_sent - t, t_sent - t_asked + _DRIFT * (t - t_asked), t)
        self._pings += 1

    def _narrow(self, low: float, high: float, t: float) -> None:
        drift = _DRIFT * abs(t - self._at)
        self._low, self._high = max(self._low - drift, low), min(self._high + drift, high)
        self._at = t
        if self._low > self._high:  # A clock has jumped, as when a machine was suspended.
            self._low, self._high, self._pings = low, high, 0
