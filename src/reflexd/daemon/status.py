"""The daemon's state, in one word and in full."""

import os
from collections.abc import Mapping
from typing import Any, Protocol

from reflexd import __version__
from reflexd.config.triggers import ThresholdSettings
from reflexd.core.clock import now
from reflexd.daemon.arming import Arming
from reflexd.daemon.dispatch import Dispatcher, Tally
from reflexd.daemon.events import Events
from reflexd.daemon.reader import Reader
from reflexd.daemon.recording import RecordingControl
from reflexd.engine import Engine
from reflexd.engine.nodes import Fault, Node, by_channel
from reflexd.engine.source import SourceNode
from reflexd.engine.stage_node import StageNode


class Observable(Protocol):
    """What a status tells of."""

    state: str
    started_at: float
    endpoints: dict[str, str]
    secured: bool
    engine: Engine
    readers: dict[str, Reader]
    dispatcher: Dispatcher
    arming: Arming
    events: Events
    recording: RecordingControl

    @property
    def holds(self) -> Mapping[str, Fault]: ...


def worst_fault(engine: Engine) -> Fault:
    """Of all that the rig is there to put out: its triggers, and the stages that feed nothing."""
    faults = [*engine.fusions.faults.values(), *map(_fault_of, map(engine.nodes.get, engine.ends))]
    # A stage that has put nothing out yet is only warming up, if its sources are live.
    return max((f if f != Fault.SILENT else Fault.WARMING_UP for f in faults), default=Fault.NONE)


def stage_failed(engine: Engine) -> bool:
    return any(isinstance(n, StageNode) and (n.error or n.behind) for n in engine.nodes.values())


def _fault_of(node: Node | None) -> Fault:
    if node is None or node.silent:
        return Fault.SILENT
    faults = node.faults  # Once, since the source's thread may replace it.
    return Fault.NONE if faults is None else Fault(faults.min())


def describe(daemon: Observable) -> dict[str, Any]:
    holds = daemon.holds
    engine, recording = daemon.engine, daemon.recording.path
    return {
        "state": daemon.state,
        "armed": daemon.dispatcher.armed,
        "version": __version__,
        "pid": os.getpid(),
        "uptime_s": now() - daemon.started_at,
        "rig": str(engine.rig.path.absolute()),
        "endpoints": daemon.endpoints,
        "secured": daemon.secured,
        "recording": recording and str(recording),
        "recording_fault": daemon.recording.fault,
        "sources": {name: _source(reader, engine) for name, reader in daemon.readers.items()},
        "stages": {name: _stage(name, engine) for name in engine.rig.stages},
        "triggers": {
            name: _trigger(tally, holds.get(name, Fault.SILENT))
            for name, tally in daemon.dispatcher.tallies.items()
        },
        "controllers": {
            name: {"silent_ms": ms} for name, ms in daemon.arming.silences_ms().items()
        },
        "missing_controllers": daemon.arming.missing(),
        "cannot_arm": daemon.arming.obstacle(),
        "events": list(daemon.events.recent),
    }


def _stream(node: Node | None) -> dict[str, Any]:
    if node is None:
        return {"channels": [], "units": [], "kinds": [], "rate_hz": None, "faults": {}}
    return {
        "channels": node.info.channels,
        "units": node.info.units,
        "kinds": node.kinds,
        "rate_hz": node.info.rate_hz,
        "faults": by_channel(node.info, node.faults),
    }


def _source(reader: Reader, engine: Engine) -> dict[str, Any]:
    binding, node = reader.binding(), engine.nodes.get(reader.name)
    return {
        "state": reader.state,
        "detail": reader.detail,
        "driver": reader.settings.driver,
        "stream": reader.info and reader.info.name,
        "binding": binding and binding.model_dump(mode="json"),
        "samples": reader.samples,
        "age_ms": None if reader.age_s is None else reader.age_s * 1000,
        "hum": node.hum.present if isinstance(node, SourceNode) and not node.silent else None,
        **_stream(node),
    }


def _stage(name: str, engine: Engine) -> dict[str, Any]:
    node = engine.nodes.get(name)
    built = node if isinstance(node, StageNode) else None
    fault = _fault_of(node)
    settings = engine.rig.stages[name].model_dump(mode="json")
    contract = built and built.stage.contract
    return {
        # Clients count on these two in every entry, also before the stage is built.
        "threshold": settings.get("threshold"),
        "centre_cm": None,
        **(built.stage.status_fields() if built else {}),
        "settings": settings,
        "held": "failed" if built and built.error else fault.label if fault else None,
        "error": built and built.error,
        "delay_ms": built and built.stage.delay_s * 1000,
        "warmup_ms": built and built.stage.warmup_s * 1000,
        "demo_only": bool(contract and contract.demo_only),
        "own_thread": bool(built and built.worker),
        "worker_pid": built and getattr(built.runner, "pid", None),
        "compute_ms": built and built.timings.summary_ms(),
        **_stream(node),
    }


def _trigger(tally: Tally, fault: Fault) -> dict[str, Any]:
    settings = tally.settings
    # A number, as clients expect. Until "auto" is measured, it is the most that it can become.
    budget = {"budget_ms": tally.budget_ms or settings.limit_ms}
    auto = "auto" if tally.budget_ms else "measuring"
    return {
        "settings": settings.model_dump(mode="json") | budget,
        "budget": auto if settings.budget_ms == "auto" else "fixed",
        "kind": "threshold" if isinstance(settings, ThresholdSettings) else "fusion",
        "held": fault.label if fault else None,
        "sent": tally.to_send.count,
        "withheld": dict(tally.withheld),
        "latency_ms": tally.to_send.summary_ms(),
        "controller_latency_ms": tally.to_controller.summary_ms(),
    }
