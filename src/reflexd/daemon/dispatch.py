"""The last check before a motor may move: armed, and in time."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from reflexd.client.wire import Message
from reflexd.config.triggers import TriggerSettings
from reflexd.core.clock import now
from reflexd.core.errors import InputError
from reflexd.daemon.events import Events
from reflexd.daemon.publisher import Publisher
from reflexd.engine import Detection
from reflexd.engine.nodes import Timings

AHEAD_S = 0.05
"""A sample stamped further than this into the future has no knowable age."""
_RECENT = 1024
RELOADED = "the rig was reloaded. Check it, then arm again."


@dataclass
class Tally:
    """What has become of one trigger's detections."""

    settings: TriggerSettings
    budget_ms: float | None = None
    """The one in force. None until an "auto" one has been measured."""
    withheld: Counter[str] = field(default_factory=Counter)
    to_send: Timings = field(default_factory=Timings)
    to_controller: Timings = field(default_factory=Timings)
    t_samples: "array[float]" = field(default_factory=lambda: array("d", [math.nan]) * _RECENT)
    """Of the last triggers sent, each at its `seq` modulo the length."""


class Dispatcher:
    def __init__(
        self, publisher: Publisher, events: Events, record: Callable[[str, Message], None]
    ) -> None:
        self.armed = False
        self.tallies: dict[str, Tally] = {}
        self._publisher = publisher
        self._events = events
        self._record = record

    def use(self, triggers: Mapping[str, TriggerSettings]) -> None:
        """Take a rig's triggers, and disarm: whoever armed until now meant those of another."""
        with self._publisher.lock:
            was_armed, self.armed = self.armed, False
            self.tallies = {name: self.tallies.get(name, Tally(s)) for name, s in triggers.items()}
            for name, settings in triggers.items():
                tally = self.tallies[name]
                tally.settings = settings
                tally.budget_ms = None if settings.budget_ms == "auto" else settings.budget_ms
        if was_armed:
            self._events.report("disarmed", "daemon", RELOADED)

    def set_budget(self, name: str, settings: TriggerSettings, budget_ms: float) -> None:
        """Does nothing if a reload has replaced the trigger that it was measured for."""
        with self._publisher.lock:
            if (tally := self.tallies.get(name)) and tally.settings is settings:
                tally.budget_ms = budget_ms

    def set_armed(self, armed: bool, why: str) -> None:
        """Once this has disarmed, no trigger is on its way out."""
        with self._publisher.lock:
            changed, self.armed = armed != self.armed, armed
        if changed:
            self._events.report("armed" if armed else "disarmed", "daemon", why)

    def dispatch(self, detection: Detection) -> None:
        name, t, value, withheld, extra = detection
        publisher, trigger = self._publisher, None
        with publisher.lock:
            tally = self.tallies.get(name)
            if tally is None:  # From a worker that is finishing the rig before a reload.
                return
            settings, budget_ms = tally.settings, tally.budget_ms
            fields = {**extra, "name": name, "value": value, "t_sample": t}
            if settings.values:
                fields["values"] = settings.values
            if budget_ms and settings.budget_ms == "auto":  # The rig does not tell a reader.
                fields["budget_ms"] = budget_ms
            t_sent = now()
            age_s = t_sent - t
            if withheld is None:
                if not self.armed:
                    withheld = "disarmed"
                elif budget_ms is None:
                    withheld = "warming_up"
                elif not age_s * 1000 < min(budget_ms, settings.ttl_ms):
                    withheld = "late"
                elif age_s < -AHEAD_S:
                    withheld = "clock"
                else:
                    expiring = {**fields, "t_expires": t + settings.ttl_ms / 1000}
                    trigger = publisher.send(f"trigger.{name}", expiring, t_sent)
            message = publisher.send(f"detection.{name}", {**fields, "withheld": withheld})
            if trigger:
                tally.to_send.add(age_s)
                tally.t_samples[trigger["seq"] % _RECENT] = t
                self._record(f"trigger.{name}", trigger)
            else:
                tally.withheld[str(withheld)] += 1
            self._record(f"detection.{name}", message)
        if withheld == "late" and budget_ms:
            key = "budget_ms" if budget_ms < settings.ttl_ms else "ttl_ms"
            detail = (
                f"withheld: its sample was {age_s * 1000:.1f} ms old, and {key} is "
                f"{min(budget_ms, settings.ttl_ms):g}. If that is usual, `reflexd check` says why."
            )
            self._events.report("late", name, detail, t)

    def acknowledge(self, name: str, seq: int, t_received: float, controller: str) -> float:
        """Note when a controller got a trigger. Returns the seconds since the causing sample."""
        with self._publisher.lock:
            tally = self.tallies.get(name)
            since = self._publisher.sent.get(f"trigger.{name}", 0) - seq
            recent = 0 <= since < _RECENT
            t_sample = tally.t_samples[seq % _RECENT] if tally and recent else math.nan
        if tally is None or not math.isfinite(t_received - t_sample):
            raise InputError(f'no recent trigger "{name}" has seq {seq}.')
        tally.to_controller.add(t_received - t_sample)
        times = {"t_sample": t_sample, "t_received": t_received}
        self._record(f"ack.{name}", {"name": name, "seq": seq, "controller": controller, **times})
        return t_received - t_sample
