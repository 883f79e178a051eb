"""Setting the process up for the daemon."""

import asyncio
import sys
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from reflexd.config.doubts import doubts_about
from reflexd.config.rig import Rig, load_rig
from reflexd.config.unit import PRIORITY
from reflexd.core import system
from reflexd.core.clock import now
from reflexd.daemon.child import Parent
from reflexd.daemon.log import ALWAYS, LOG, failures_logged, logging_to_stderr
from reflexd.daemon.service import Daemon
from reflexd.daemon.sockets import Sockets

_SWITCH_INTERVAL_S = 0.0002
"""How long a thread with samples waits for one that is busy. Python's default is 5 ms."""


def run(
    path: Path,
    *,
    arm: bool = False,
    record_in: Path | None = None,
    rotate_minutes: float | None = None,
    realtime: bool = False,
    control: str | None = None,
    sources_only: bool = False,
    free_ports: bool = False,
    parent: Parent | None = None,
) -> None:
    def load(path: Path) -> Rig:
        rig = load_rig(path)
        if sources_only:
            rig = replace(rig, stages={}, triggers={})
        if free_ports:
            any_port = dict.fromkeys(rig.publish.endpoints, "tcp://127.0.0.1:*")
            rig = replace(rig, publish=rig.publish.model_copy(update=any_port))
        minutes = rig.record.rotate_minutes or rotate_minutes
        record = rig.record.model_copy(update={"rotate_minutes": minutes})
        return replace(rig, record=record)

    system.limit_spare_memory()
    rig = load(path)
    rig.require_models()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    with logging_to_stderr(), failures_logged():
        system.favour_process()
        if realtime:
            raise_priority()
        with rig.at("publish"):
            sockets = Sockets(rig.publish, rig.path, control)
        with closing(sockets):
            daemon = Daemon(rig, sockets, arm, load)
            LOG.info("%s", ", ".join(f"{key} {at}" for key, at in sockets.endpoints.items()))
            for doubt in doubts_about(rig):
                LOG.warning(doubt)
            if not arm and rig.triggers:
                LOG.info("disarmed: no trigger leaves before `reflexd arm`")
            with asyncio.Runner(loop_factory=_Loop) as runner:
                runner.run(_serve(daemon, record_in, parent))
        LOG.info("exit: %s asked for it", daemon.stopped_by, extra=ALWAYS)


class _Loop(asyncio.SelectorEventLoop):
    """Windows' default loop cannot serve `zmq.asyncio`, and its clock may tick every 15.6 ms."""

    def __init__(self) -> None:
        super().__init__()
        self._clock_resolution = 1e-9  # A timer that is due within this is run at once.

    def time(self) -> float:
        return now()


async def _serve(daemon: Daemon, record_in: Path | None, parent: Parent | None) -> None:
    loop = asyncio.get_running_loop()

    def stop() -> None:
        with suppress(RuntimeError):  # The loop has ended already.
            loop.call_soon_threadsafe(daemon.stop, "the program that started it")

    if parent:
        parent.on_stop = stop
        parent.report_endpoints(daemon.endpoints, daemon.engine.rig.publish.key)
    await daemon.serve(record_in)


def raise_priority() -> None:
    """Threads that start later inherit it, those of liblsl and libzmq too."""
    if not system.take_realtime_priority(PRIORITY):
        LOG.warning("real-time priority is not allowed here, so running without. See LimitRTPRIO.")
