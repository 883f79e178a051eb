"""Run the three-sensor rig through seeded faults, and hold it to its promises.

The participant is simulated. EEG, the force plate and a second amplifier come over LSL from
processes of their own, and the IMU is an emulated WitMotion on a pseudo-terminal. Linux only.
Exits 1 on a miss.
"""

import argparse
import gc
import json
import os
import signal
import sys
import tempfile
import time
import uuid
from collections import Counter
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import psutil

from bench.soak.checks import Fault, Soak
from bench.soak.faults import FaultyLab
from bench.soak.lab import Memory, wait_for
from reflexd.core.clock import now
from reflexd.drivers.lsl.library import confine_to_loopback

FAULTS = [
    *((kind, s) for kind in ("killed", "clock_step", "dropout", "nan") for s in ("eeg", "plate")),
    *(("swapped", source) for source in ("eeg", "plate")),
    *((kind, "amp") for kind in ("bursty", "dying", "hum")),
    ("flat", "eeg"),
    ("crashed", "hand"),
    ("unplugged", "imu"),
    ("frozen", "daemon"),
    ("frozen", "subscriber"),
    *((kind, "daemon") for kind in ("disarmed", "reloaded", "flooded")),
    ("disk_full", "recorder"),
    ("contention", "machine"),
]
SETTLE_S = 10
"""Memory is measured from this long after the daemon is ready, and before any fault."""


def torment(lab: FaultyLab, seconds: float, kinds: list[str]) -> tuple[list[Fault], list[Memory]]:
    """Every fault once in each shuffled round, with a few sound seconds between them."""
    started, chosen = now(), [fault for fault in FAULTS if fault[0] in kinds]
    time.sleep(SETTLE_S)
    faults, memory, queue = [], [lab.memory()], []
    while now() < started + seconds:
        queue = queue or lab.rng.sample(chosen, len(chosen))
        kind, target = queue.pop()
        faults.append(Fault(kind, target, *getattr(lab, kind)(target)))
        time.sleep(0.5)
        wait_for(lab.ready, 20)
        time.sleep(lab.rng.uniform(2, 6))
        memory.append(lab.memory())
        sizes = "{:6.1f} MB resident {:6.1f} allocated".format(*memory[-1])
        stolen = f"{psutil.cpu_times_percent().steal:4.1f}% stolen"  # By a virtual machine's host.
        print(f"{now() - started:6.0f} s  {sizes}  {stolen}  {kind} {target}", flush=True)
    return faults, memory


def judge(soak: Soak, memory: list[Memory]) -> bool:
    triggers = soak.status["triggers"]
    withheld = sum((Counter(trigger["withheld"]) for trigger in triggers.values()), Counter())
    print(f"\n{len(soak.faults)} faults: {dict(Counter(fault.kind for fault in soak.faults))}")
    print(f"sent: { {name: t['sent'] for name, t in triggers.items() if t['sent']} }")
    print(f"withheld: {dict(withheld)}\nacted on by the two controllers: {len(soak.acted())}")
    slowest_s, after = max(soak.recoveries_s(), default=(0, None))
    reaction_ms, cause = max(soak.reactions_ms(), default=(0, None))
    problems = {
        "triggers sent or acted on late": list(soak.late()),
        "triggers from unhealthy input": list(soak.unhealthy()),
        "triggers from hum or a dying electrode": list(soak.phantoms()),
        "armed or sending after a disarm or reload": list(soak.while_disarmed()),
        "triggers held for hum or bursty timestamps": list(soak.needless_holds()),
        "other triggers held for a killed worker": list(soak.held_for_a_worker()),
        "losses not reported": list(soak.unreported()),
        "tracebacks in the log": [line for line in soak.lab.log if "Traceback" in line],
    }
    restart_s = max(soak.restarts_s(), default=0)
    fused = sum(message["name"] == "balance_loss" for _, message in soak.acted())
    disarm_ms = max(soak.lab.disarms_ms, default=0)
    resident_mb, allocated_mb = (max(mb) - mb[0] for mb in zip(*memory, strict=True))
    rows = [(what, len(found), "0", not found) for what, found in problems.items()]
    rows += [
        ("balance_loss acted on", fused, "> 0", fused > 0),
        (f"slowest recovery past warm-up, s ({after})", slowest_s, "≤ 2", slowest_s <= 2),
        ("slowest restart of a worker past warm-up, s", restart_s, "≤ 5", restart_s <= 5),
        (f"slowest safe state, ms ({cause})", reaction_ms, "≤ 200", reaction_ms <= 200),
        ("slowest disarm in a flood, ms", disarm_ms, "≤ 100", disarm_ms <= 100),
        ("greatest growth of resident memory, MB", resident_mb, "< 5", resident_mb < 5),
        ("greatest growth of allocated memory, MB", allocated_mb, "< 5", allocated_mb < 5),
    ]
    for what, measured, target, met in rows:
        print(f"{what:<52}{measured:>8.4g}  target {target:<6} {'ok' if met else 'MISSED'}")
        for line in problems.get(what, [])[:5]:
            print(f"    {line}")
    return all(met for *_, met in rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", type=Path, help="write the faults and all messages to this file")
    kinds = sorted({kind for kind, _ in FAULTS})
    parser.add_argument("--faults", nargs="+", choices=kinds, default=kinds, help="only these")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    confine_to_loopback(f"soak-{uuid.uuid4().hex}")
    with tempfile.TemporaryDirectory() as folder, FaultyLab(Path(folder), args.seed) as lab:
        lab.start()
        gc.disable()  # Searching hours of messages would stall the emulated IMU and the timings.
        faults, memory = torment(lab, args.minutes * 60, args.faults)
        lab.control.disarm()
        time.sleep(1)
        status = lab.control.request("status")
        lab.daemon.terminate()
        lab.daemon.wait(30)
        if args.save:
            kept = {"faults": faults, "messages": lab.messages, "controller": lab.strict.lines}
            kept |= {"status": status, "log": lab.log, "memory": memory}
            args.save.write_text(json.dumps(kept), "utf-8")
        return 0 if judge(Soak(lab, faults, status), memory) else 1


if __name__ == "__main__":
    sys.exit(main())
