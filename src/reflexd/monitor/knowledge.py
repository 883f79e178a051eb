"""What the monitor knows of the daemon, and whether that is still true."""

import math
from collections import deque

from reflexd.client.wire import Message

SILENT_S = 0.5
"""Ten heartbeats."""
_BEHIND_S = 1.0
_STATUS_STALE_S = 4.0
_KEPT = 100


class Knowledge:
    """Times called `t` are the monitor's. Those in messages are the daemon's."""

    def __init__(self) -> None:
        self.status: Message | None = None
        self.heartbeat: Message | None = None
        self.detections: deque[Message] = deque(maxlen=_KEPT)
        self.events: deque[Message] = deque(maxlen=_KEPT)
        self.problem = ""
        """Why the last request for the status failed."""
        self.listened_at = -math.inf
        """All that had arrived by then has been taken."""
        self.restarts = 0
        self.revision = 0
        """Changes with the status, the detections and the events."""
        self._status_at = self._beat_at = -math.inf
        self._offsets: deque[tuple[float, float]] = deque(maxlen=16)
        """Round trips, each with the daemon's clock less the monitor's."""

    def take_status(self, status: Message, t_asked: float, t: float) -> bool:
        """Returns whether it comes from another run than the last."""
        new_run = self.status is None or self.status["run"] != status["run"]
        if new_run:
            self.restarts += self.status is not None
            self.heartbeat, self._beat_at = None, -math.inf
            self.detections.clear()
            self.events.clear()
            self._offsets.clear()
        self.status, self._status_at, self.problem = status, t_asked, ""
        self._offsets.append((t - t_asked, status["t_sent"] - (t + t_asked) / 2))
        # The status also holds what was published before the subscription took hold.
        events = {event["seq"]: event for event in (*self.events, *status["events"])}
        self.events = deque((events[seq] for seq in sorted(events)), maxlen=_KEPT)
        self.revision += 1
        return new_run

    def take(self, topic: str, message: Message, t: float) -> None:
        if self.status is None or message["run"] != self.status["run"]:
            return
        if topic == "heartbeat":
            # One that waited in a queue, while the monitor was held up, is as old as its stamp.
            self.heartbeat = message
            self._beat_at = min(t, t - (self.daemon_time(t) - message["t_sent"]))
        elif topic.startswith("detection."):
            self.detections.append(message)
            self.revision += 1
        elif topic == "event" and all(message["seq"] != e["seq"] for e in self.events):
            self.events.append(message)
            self.revision += 1

    def daemon_time(self, t: float) -> float:
        return t + (min(self._offsets)[1] if self._offsets else 0.0)

    def link(self, t: float) -> str:
        """absent, stopped, behind, silent or live. Only while it is live does the rest hold."""
        if self.status is None:
            return "absent"
        if self.heartbeat and self.heartbeat["state"] == "stopping":
            return "stopped"
        if t - self.listened_at > _BEHIND_S:  # The daemon is not to blame.
            return "behind"
        beating = self.listened_at - self._beat_at <= SILENT_S
        return "live" if beating and t - self._status_at <= _STATUS_STALE_S else "silent"

    def heartbeat_age_s(self, t: float) -> float | None:
        return None if self.heartbeat is None else t - self._beat_at
