"""The soak's laboratory: the demo's three-sensor rig, two controllers, and the faults."""

import dataclasses
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from reflexd.client import Control
from reflexd.config import rig as rig_module
from reflexd.core.clock import now
from reflexd.demo.rig import MODELS
from reflexd.drivers.serial.emulators.devices import WitMotion
from reflexd.drivers.serial.emulators.terminal import Emulator
from reflexd.drivers.simulator.participant import Participant
from reflexd.drivers.simulator.settings import Simulation

PARTS = Path(__file__).with_name("soak_parts.py")
TEMPLATE = Path(rig_module.__file__).with_name("templates") / "balance.toml"
LOOP_S = 120
PROBED = {"eeg": "Cz", "plate": "Fz", "imu": "acc_z"}
"""A trigger on each of these fires several times a second, so every fault meets some."""

launch = partial(subprocess.Popen, start_new_session=True)
"""Linux shares the processor out by session, and a lab starts each of these programs on its own."""


class Child:
    """A process of ours, and the JSON lines that it has printed."""

    def __init__(self, *arguments: object) -> None:
        command = [sys.executable, PARTS, *map(str, arguments)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = launch(command, text=True, bufsize=1, **pipes)
        self.lines: list[list[Any]] = []
        lines = map(json.loads, self.process.stdout)
        threading.Thread(target=lambda: self.lines.extend(lines), daemon=True).start()

    def tell(self, line: str) -> float:
        self.process.stdin.write(line + "\n")
        return now()

    def first(self) -> float:
        wait_for(lambda: self.lines, 120, "a process to start")
        return self.lines[0][0]

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def wait_for(condition: Callable[[], object], seconds: float, what: str = "") -> None:
    deadline = now() + seconds
    while not condition() and now() < deadline:
        time.sleep(0.05)
    if what and not condition():
        raise SystemExit(f"gave up waiting for {what}")


class Lab(ExitStack):
    def __init__(self, folder: Path, seed: int) -> None:
        super().__init__()
        self.folder, self.rng = folder, random.Random(seed)
        self.messages: list[tuple[str, dict[str, Any]]] = []
        self.sensors: dict[str, Child] = {}

    def start(self) -> None:
        simulation = Simulation(seed=0, montage=16, interval_s=(3, 5))
        participant = Participant(simulation)
        samples = {name: c.x for name, c in participant.advance(LOOP_S).chunks.items()}
        self._start = now()
        self.callback(lambda: [sensor.kill() for sensor in self.sensors.values()])
        for name in ("eeg", "plate"):
            np.save(self.folder / f"{name}.npy", samples[name])
            info = dataclasses.asdict(participant.streams[name])
            (self.folder / f"{name}.json").write_text(json.dumps(info), "utf-8")
            self.sensors[name] = Child("sensor", self.folder, name, self._start)
        device = WitMotion(self._looped(samples["imu"]), 200, 115_200)
        self.imu = self.enter_context(Emulator(device, self.folder / "imu"))
        levels = {
            name: np.median(samples[name][:, participant.streams[name].channels.index(channel)])
            for name, channel in PROBED.items()
        }
        self._start_daemon(self._write_rig(levels))

    def _looped(self, samples: np.ndarray) -> Callable[[int, float], np.ndarray]:
        position = 0

        def next_samples(count: int, rate_hz: float) -> np.ndarray:
            nonlocal position
            due = int((now() - self._start) * rate_hz)
            position = position + count if abs(position + count - due) < 10 else due
            return samples[np.arange(position - count, position) % len(samples)]

        return next_samples

    def _write_rig(self, levels: dict[str, float]) -> Path:
        before, _, rest = TEMPLATE.read_text("utf-8").partition("[sources.imu]")
        text = f'{before}[sources.imu]\ndriver = "witmotion"\nport = "{self.imu.port}"\n'
        text += rest[rest.index("\n[") :]
        for name, level in levels.items():
            text += f'[triggers.probe_{name}]\nsignal = "{name}.{PROBED[name]}"\n'
            text += f"above = {level}\nrefractory_ms = 200\n"
        text += "[record]\nrotate_minutes = 10\n[publish]\n"
        for key in ("triggers", "signals", "control"):
            text += f'{key} = "ipc://{self.folder}/{key}"\n'
        for model in MODELS.glob("*.onnx"):
            shutil.copy(model, self.folder)
        (self.folder / "rig.toml").write_text(text, "utf-8")
        return self.folder / "rig.toml"

    def _start_daemon(self, rig: Path) -> None:
        command = [sys.executable, "-X", "faulthandler", "-m", "reflexd", "run", rig]
        command += ["--record", self.folder / "takes"]
        # The log goes through a pipe, which the limit on file sizes does not touch.
        self.daemon = launch(command, stderr=subprocess.PIPE, text=True)
        self.callback(self.daemon.kill)
        self.log: list[str] = []
        threading.Thread(target=lambda: self.log.extend(self.daemon.stderr), daemon=True).start()
        self.control = self.enter_context(Control(f"ipc://{self.folder}/control", 120))
        subscription = self.control.subscribe("trigger.", "detection.", "heartbeat", "event")
        heard = iter(subscription.receive, None)
        threading.Thread(target=lambda: self.messages.extend(heard), daemon=True).start()
        self.strict = Child("controller", self.control.address, "strict")
        self.tolerant = Child("controller", self.control.address, "tolerant", "balance_loss")
        for controller in (self.strict, self.tolerant):
            self.callback(controller.kill)
            controller.first()
        wait_for(self.ready, 30)
        if not self.ready():
            raise SystemExit("the daemon is not ready:\n" + "".join(self.log))
        self.control.arm()

    def ready(self) -> bool:
        if (code := self.daemon.poll()) is not None:
            raise SystemExit(f"the daemon ended with code {code}:\n" + "".join(self.log[-60:]))
        return self.control.request("ping")["state"] == "ready"

    def memory_mb(self) -> float:
        pages = int(Path(f"/proc/{self.daemon.pid}/statm").read_text().split()[1])
        return pages * resource.getpagesize() / 1e6

    # Each fault returns when it began and when it was over.

    def _hold(self, begin: Callable[[], object], end: Callable[[], object]) -> tuple[float, float]:
        begin()
        began = now()
        try:
            time.sleep(self.rng.uniform(1, 4))
        finally:
            ended = now()
            end()
        return began, ended

    def killed(self, source: str) -> tuple[float, float]:
        began, _ = self._hold(self.sensors[source].kill, lambda: None)
        self.sensors[source] = Child("sensor", self.folder, source, self._start)
        return began, self.sensors[source].first()

    def unplugged(self, _: str) -> tuple[float, float]:
        return self._hold(self.imu.unplug, self.imu.plug)

    def clock_step(self, source: str) -> tuple[float, float]:
        """The clock stays wrong. It is over once the daemon says that it has corrected for it."""
        seen = len(self.messages)
        began = self.sensors[source].tell(f"step {self.rng.choice([-2, -0.5, 0.5, 2])}")

        def corrected() -> list[float]:
            return [m["t_sent"] for _, m in self.messages[seen:] if "corrected" in str(m)]

        wait_for(corrected, 15)
        return began, (corrected() or [now()])[0]

    def dropout(self, source: str) -> tuple[float, float]:
        began = self.sensors[source].tell("drop")
        time.sleep(self.rng.uniform(0.1, 0.2))
        return began, self.sensors[source].tell("sound")

    def nan(self, source: str, mode: str = "nan") -> tuple[float, float]:
        tell = self.sensors[source].tell
        return self._hold(lambda: tell(mode), lambda: tell("sound"))

    def flat(self, source: str) -> tuple[float, float]:
        return self.nan(source, "flat")

    def frozen(self, who: str) -> tuple[float, float]:
        send = (self.daemon if who == "daemon" else self.tolerant.process).send_signal
        return self._hold(lambda: send(signal.SIGSTOP), lambda: send(signal.SIGCONT))

    def disarmed(self, _: str) -> tuple[float, float]:
        return self._hold(self.control.disarm, self.control.arm)

    def disk_full(self, _: str) -> tuple[float, float]:
        def limit(size: int) -> None:
            resource.prlimit(self.daemon.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

        return self._hold(lambda: limit(0), lambda: limit(resource.RLIM_INFINITY))

    def contention(self, _: str) -> tuple[float, float]:
        spin = "import time\nend = time.monotonic() + 5\nwhile time.monotonic() < end: pass"
        began, count = now(), 3 * len(os.sched_getaffinity(0))
        for hog in [launch([sys.executable, "-S", "-c", spin]) for _ in range(count)]:
            hog.wait()
        return began, now()
