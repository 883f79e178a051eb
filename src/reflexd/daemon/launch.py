"""Setting the process up for the daemon."""

import asyncio
import os
import sys
from contextlib import closing
from pathlib import Path

from reflexd.config.rig import Rig
from reflexd.daemon.log import LOG, logging_to_stderr
from reflexd.daemon.service import Daemon
from reflexd.daemon.sockets import Sockets

_SWITCH_INTERVAL_S = 0.0002
"""How long a thread with samples waits for one that is busy. Python's default is 5 ms."""
_PRIORITY = 20


def run(rig: Rig, arm: bool, record_in: Path | None, realtime: bool) -> None:
    rig.require_models()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    with logging_to_stderr():
        if realtime:
            _raise_priority()
        with rig.at("publish"):
            sockets = Sockets(rig.publish)
        with closing(sockets):
            daemon = Daemon(rig, sockets, arm)
            LOG.info("%s", ", ".join(f"{key} {at}" for key, at in sockets.endpoints.items()))
            if not arm and rig.triggers:
                LOG.info("disarmed: no trigger leaves before `reflexd arm`")
            asyncio.run(daemon.serve(record_in))


def _raise_priority() -> None:
    """Threads that start later inherit it, those of liblsl and libzmq too."""
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_PRIORITY))
    except (AttributeError, OSError):
        LOG.warning("real-time priority is not allowed here, so running without. See LimitRTPRIO.")
