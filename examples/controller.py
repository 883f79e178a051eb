"""A whole controller. Run it beside a daemon: python controller.py [CONTROL_ENDPOINT]"""

import sys

from reflexd.client import Client


def relax(reason: str) -> None:
    print(f"safe state: {reason}", flush=True)  # Take the torque off here.


with Client(*sys.argv[1:], on_unsafe=relax) as triggers:
    for trigger in triggers:
        print(f"{trigger.name} after {trigger.latency_ms:.1f} ms: {trigger.values}", flush=True)
