"""The soak's laboratory: the demo's three-sensor rig, one more amplifier, two controllers."""

import dataclasses
import json
import random
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from reflexd.client import Control
from reflexd.config import rig as rig_module
from reflexd.core.clock import now
from reflexd.core.stream import StreamInfo
from reflexd.demo.rig import MODELS
from reflexd.drivers.serial.emulators.devices import WitMotion
from reflexd.drivers.serial.emulators.terminal import Emulator
from reflexd.drivers.simulator.participant import Participant
from reflexd.drivers.simulator.settings import Simulation

PARTS = Path(__file__).with_name("parts.py")
TEMPLATE = Path(rig_module.__file__).with_name("templates") / "balance.toml"
REFLEXD = [sys.executable, "-m", "reflexd"]
LOOP_S = 120
MONTAGE = 16
PROBED = {"eeg": "Cz", "plate": "Fz", "imu": "acc_z"}
"""A trigger on each of these fires several times a second, so every fault meets some."""
AMP = StreamInfo("amp", ("ch1", "ch2"), ("", ""), 250.0, "Data", "amp")
"""Like a Unicorn's stream, it has a large offset, and says neither its units nor that it is EEG."""
AMP_TABLES = """
[sources.amp]
driver = "lsl"
type = "Data"
[stages.alpha]
kind = "envelope"
input = "amp"
[triggers.burst]
signal = "alpha.envelope_ch1"
above = 12
hysteresis = 3
[triggers.phantom]          # ch2 carries only noise
signal = "alpha.envelope_ch2"
above = 6
"""
IMAGERY_TABLES = """
[stages.hand]               # It runs in a process of its own.
kind = "imagery"
input = "eeg"
classes = ["left", "right"]
window_ms = [500, 1500]
method = "riemann"
model = "hand.onnx"
[triggers.left]
signal = "hand.left"
above = 0.5
budget_ms = 100
"""

launch = partial(subprocess.Popen, start_new_session=True)
"""Linux shares the processor out by session, and a lab starts each of these programs on its own."""


class Memory(NamedTuple):
    resident_mb: float
    allocated_mb: float
    """Without mapped files. Linux drops their idle pages in a long run, which would hide a leak."""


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

    close = kill


def amp_samples() -> np.ndarray:
    """Noise on both channels, and on the first a burst of alpha each second."""
    t = np.arange(LOOP_S * AMP.rate_hz) / AMP.rate_hz
    x = np.random.default_rng(0).normal(2e5, 2, (len(t), 2))
    x[:, 0] += 25 * np.sin(2 * np.pi * 10 * t) * np.clip(np.sin(2 * np.pi * t), 0, 1) ** 2
    return x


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
        self.disarms_ms: list[float] = []

    def start(self) -> None:
        simulation = Simulation(seed=0, montage=MONTAGE, interval_s=(3, 5))
        participant = Participant(simulation)
        samples = {name: c.x for name, c in participant.advance(LOOP_S).chunks.items()}
        self._start = now()
        self.callback(lambda: [sensor.kill() for sensor in self.sensors.values()])
        samples["amp"], streams = amp_samples(), {**participant.streams, "amp": AMP}
        for name in ("eeg", "plate", "amp"):
            np.save(self.folder / f"{name}.npy", samples[name])
            info = dataclasses.asdict(streams[name])
            (self.folder / f"{name}.json").write_text(json.dumps(info), "utf-8")
            self.sensors[name] = self.sensor(name)
        device = WitMotion(self._looped(samples["imu"]), 200, 115_200)
        self.imu = self.enter_context(Emulator(device, self.folder / "imu"))
        levels = {
            name: np.median(samples[name][:, participant.streams[name].channels.index(channel)])
            for name, channel in PROBED.items()
        }
        rig = self._write_rig(levels)
        self._train_imagery(rig)
        self._start_daemon(rig)

    def sensor(self, name: str, variant: str = "own") -> Child:
        return Child("sensor", self.folder, name, self._start, variant)

    def restart(self, name: str, variant: str = "own") -> float:
        """Returns when the new stream was offered."""
        self.sensors[name].kill()
        self.sensors[name] = self.sensor(name, variant)
        return self.sensors[name].first()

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
        text += rest[rest.index("\n[") :] + AMP_TABLES + IMAGERY_TABLES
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

    def _train_imagery(self, rig: Path) -> None:
        cued = self.folder / "imagery.xdf"
        task = ["--sensors", "eeg", "--no-perturbations", "--imagery", "left", "right"]
        for command in (
            ["simulate", "--out", cued, "--seconds=240", f"--montage={MONTAGE}", *task],
            ["train", rig, "hand", cued],
        ):
            subprocess.run([*REFLEXD, *command], check=True, stdout=subprocess.DEVNULL)

    def _start_daemon(self, rig: Path) -> None:
        address = f"ipc://{self.folder}/control"
        # They come first, since the daemon arms itself and they must account for every trigger.
        self.strict = Child("controller", address, "strict")
        self.tolerant = Child("controller", address, "tolerant", "balance_loss")
        for controller in (self.strict, self.tolerant):
            self.callback(controller.kill)
        command = [*REFLEXD, "run", rig, "--arm", "--record", self.folder / "takes"]
        # The log goes through a pipe, which the limit on file sizes does not touch.
        self.daemon = launch(command, stderr=subprocess.PIPE, text=True)
        self.callback(self.daemon.kill)
        self.log: list[str] = []
        threading.Thread(target=lambda: self.log.extend(self.daemon.stderr), daemon=True).start()
        self.control = self.enter_context(Control(address, 120))
        subscription = self.control.subscribe("trigger.", "detection.", "heartbeat", "event")
        heard = iter(subscription.receive, None)
        threading.Thread(target=lambda: self.messages.extend(heard), daemon=True).start()
        for controller in (self.strict, self.tolerant):
            controller.first()
        wait_for(self.ready, 30)
        if not self.ready():
            raise SystemExit("the daemon is not ready:\n" + "".join(self.log))

    def ready(self) -> bool:
        if (code := self.daemon.poll()) is not None:
            raise SystemExit(f"the daemon ended with code {code}:\n" + "".join(self.log[-60:]))
        return self.control.request("ping")["state"] == "ready"

    def memory(self) -> Memory:
        status = Path(f"/proc/{self.daemon.pid}/status").read_text()
        mb = {key: int(kb) * 1024 / 1e6 for key, kb in re.findall(r"(\w+):\s+(\d+) kB", status)}
        return Memory(mb["VmRSS"], mb["RssAnon"] + mb["VmSwap"])
