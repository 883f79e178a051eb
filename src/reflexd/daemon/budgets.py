"""Each trigger's latency budget: what its sources need, and setting `budget_ms = "auto"`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from reflexd.config.rig import Rig
from reflexd.config.triggers import DEFAULT_BUDGET_MS, TriggerSettings
from reflexd.core.clock import now
from reflexd.daemon.dispatch import Dispatcher
from reflexd.daemon.events import Events
from reflexd.daemon.probe import Delivery, Probe
from reflexd.engine import Engine
from reflexd.engine.nodes import Node
from reflexd.engine.stage_node import StageNode

_MARGIN = 1.2
_SEND_MS = 5.0
"""With `_MARGIN`, room for what a few seconds of listening do not show."""
_WORKER_MS = 80.0
"""For a stage that is slow by nature. It computes on its own thread, after the measured age."""
_TOLERATED = 0.01

_WINDOW_S = 10.0
_REVIEW_S = 1.0
_KEPT_WITHIN = (0.75, 1.1)
"""A budget stays while a new measurement is within these shares of it, so that it is steady."""


@dataclass(frozen=True)
class BudgetEstimate:
    """One trigger against the delivery of the sources behind it."""

    name: str
    settings: TriggerSettings
    deliveries: Mapping[str, Delivery]
    worker_ms: float = 0

    @classmethod
    def of(
        cls, name: str, rig: Rig, nodes: Mapping[str, Node], heard: Mapping[str, Delivery]
    ) -> "BudgetEstimate | None":
        """None if no source behind the trigger has been heard."""
        behind = rig.behind(name)
        deliveries = {source: delivery for source, delivery in heard.items() if source in behind}
        if not deliveries:
            return None
        built = map(nodes.get, behind)
        slow = any(isinstance(node, StageNode) and node.stage.background for node in built)
        return cls(name, rig.triggers[name], deliveries, _WORKER_MS * slow)

    @property
    def slowest(self) -> str:
        """A fusion is as late as the member that completes it, which may be any."""
        return max(self.deliveries, key=lambda source: self.deliveries[source].oldest_ms)

    @property
    def needed_ms(self) -> float:
        # A source that is uneven within seconds has longer stalls within minutes.
        ages_ms = (_MARGIN * d.oldest_ms + d.jitter_ms for d in self.deliveries.values())
        return math.ceil(max(max(ages_ms) + _SEND_MS, DEFAULT_BUDGET_MS) + self.worker_ms)

    @property
    def budget_ms(self) -> float:
        """The age from which the trigger is late."""
        settings = self.settings
        wanted_ms = self.needed_ms if settings.budget_ms == "auto" else settings.budget_ms
        return min(wanted_ms, settings.ttl_ms)

    @property
    def share(self) -> float:
        """Of detections that would be late, if each sample is as likely to cause one."""
        budget_ms = self.budget_ms
        return max(float(np.mean(d.ages_ms >= budget_ms)) for d in self.deliveries.values())

    @property
    def summary(self) -> str:
        oldest_ms = self.deliveries[self.slowest].oldest_ms
        ages = f"samples of {self.slowest} are up to {oldest_ms:.0f} ms old"
        return f"{self.share:.0%} would be late: {ages}"

    @property
    def warning(self) -> str | None:
        if self.share <= _TOLERATED:
            return None
        settings = self.settings
        auto = settings.budget_ms == "auto"
        key = "ttl_ms" if auto or settings.ttl_ms < settings.limit_ms else "budget_ms"
        lines = [] if auto else ['budget_ms = "auto"']
        # A ttl_ms that the rig leaves out follows a number, and is not kept under "auto".
        if self.needed_ms > settings.ttl_under_auto_ms:
            lines.append(f"ttl_ms = {10 * math.ceil(self.needed_ms / 10)}")
        return (
            f"{self.summary}, and {key} is {self.budget_ms:g}. Make the source send sooner or, if "
            f"the device may act that late, write in [triggers.{self.name}]: {' and '.join(lines)}"
        )


class Budgets:
    """Of one rig. It listens to a source only while a budget or a warning depends on that."""

    def __init__(self, engine: Engine, dispatcher: Dispatcher, events: Events) -> None:
        self._engine = engine
        self._dispatcher = dispatcher
        self._events = events
        rig = engine.rig
        self._auto = {name for name, t in rig.triggers.items() if t.budget_ms == "auto"}
        self._actuating = {name for name, t in rig.triggers.items() if t.actuate}
        self._sources = {name: rig.behind(name) & rig.sources.keys() for name in rig.triggers}
        self._unjudged = self._auto | self._actuating
        self._unheard = set(rig.sources)
        self._probe = Probe(engine)
        self._review_at = 0.0
        self._probe.listen_to(rig.sources)

    @property
    def awaited(self) -> set[str]:
        """The triggers that cannot go out, for want of a budget."""
        return self._unjudged & self._auto & self._actuating

    @property
    def settled(self) -> bool:
        """Whether to arm by `--arm`. An absent source must not keep other triggers waiting."""
        awaited, faults = self.awaited, self._engine.fusions.faults
        if not awaited:
            return True
        sources = {source for name in awaited for source in self._sources[name]}
        another_could_go = any(not faults[name] for name in self._actuating - awaited)
        return another_could_go and not any(map(self._probe.sending, sources))

    def supervise(self) -> None:
        """From the event loop, which also arms: no budget changes once that has happened."""
        open_to_change = self._unjudged if self._dispatcher.armed else self._unjudged | self._auto
        wanted = self._unheard.union(*(self._sources[name] for name in open_to_change))
        self._probe.listen_to(wanted)
        self._probe.time_only(wanted - self._unheard)
        if not wanted or now() < self._review_at:
            return
        self._review_at = now() + (0.2 if self._unjudged else 1) * _REVIEW_S
        heard = self._probe.deliveries(_WINDOW_S)
        for source in self._unheard & heard.keys():
            self._unheard.remove(source)
            for kind, detail in self._probe.concerns(source, heard[source]):
                self._events.report(kind, source, detail)
        for name in sorted(open_to_change):
            if any(map(self._probe.sending, self._sources[name] - heard.keys())):
                continue
            if estimate := BudgetEstimate.of(name, self._engine.rig, self._engine.nodes, heard):
                self._judge(estimate)

    def _judge(self, estimate: BudgetEstimate) -> None:
        name = estimate.name
        changed = name in self._auto and self._set(estimate)
        news = changed or name in self._unjudged
        if news and name in self._actuating and (warning := estimate.warning):
            self._events.report("budget_short", name, warning)
        self._unjudged = self._unjudged - {name}

    def _set(self, estimate: BudgetEstimate) -> bool:
        name, budget_ms, source = estimate.name, estimate.budget_ms, estimate.slowest
        tally = self._dispatcher.tallies.get(name)
        if tally is None or tally.settings is not estimate.settings:  # A reload is under way.
            return False
        low, high = _KEPT_WITHIN
        if tally.budget_ms is not None and low <= budget_ms / tally.budget_ms <= high:
            return False
        self._dispatcher.set_budget(name, estimate.settings, budget_ms)
        detail = (
            f"{budget_ms:g} ms, since samples of {source} are up to "
            f"{estimate.deliveries[source].oldest_ms:.0f} ms old. It is fixed while armed."
        )
        self._events.report("budget", name, detail)
        return True
