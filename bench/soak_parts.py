"""The soak's own processes: an LSL sensor that fails on demand, and a controller."""

import json
import sys
import threading
import time
from pathlib import Path


def say(*fields: object) -> None:
    sys.stdout.write(json.dumps([time.monotonic(), *fields]) + "\n")
    sys.stdout.flush()


def sensor(folder: str, name: str, start: str) -> None:
    """Loops a saved simulation. Lines on stdin: `step SECONDS`, `drop`, `nan`, `flat`, `sound`."""
    import numpy as np

    from reflexd.core.stream import Chunk, StreamInfo
    from reflexd.drivers.lsl.outlet import Outlet

    info = StreamInfo(**json.loads(Path(folder, f"{name}.json").read_text("utf-8")))
    samples = np.load(Path(folder, f"{name}.npy"))
    mode, step_s = "sound", 0.0

    def obey() -> None:
        nonlocal mode, step_s
        for word, *rest in map(str.split, sys.stdin):
            mode, step_s = (mode, step_s + float(rest[0])) if word == "step" else (word, step_s)
        mode = "end"

    threading.Thread(target=obey, daemon=True).start()
    outlet, size = Outlet(info), max(round(info.rate_hz * 0.004), 1)
    say("offered")
    sent = int((time.monotonic() - float(start)) * info.rate_hz)
    while mode != "end":
        due = int((time.monotonic() - float(start)) * info.rate_hz)
        numbers = np.arange(sent, sent := max(sent + size, due))
        t, x = float(start) + numbers / info.rate_hz, samples[numbers % len(samples)]
        time.sleep(max(t[-1] - time.monotonic(), 0))
        if mode == "nan":
            x[numbers % 10 == 0] = np.nan
        if mode != "drop":
            outlet.push(Chunk(t + step_s, x * 0 if mode == "flat" else x))


def controller(address: str, name: str, *needs: str) -> None:
    from reflexd.client import Client

    with Client(
        address,
        name=name,
        needs=needs,
        connect_timeout_s=None,
        on_unsafe=lambda reason: say("unsafe", reason),
        on_ready=lambda: say("ready"),
        on_missed=lambda missed: say("missed", missed.count, missed.reason),
    ) as triggers:
        for trigger in triggers:
            say("acted", trigger.message)


if __name__ == "__main__":
    {"sensor": sensor, "controller": controller}[sys.argv[1]](*sys.argv[2:])
