"""A stage in a process of its own: what its death holds, and that no process is left behind."""

import os
import signal

import psutil
import pytest

from reflexd.client import InputError
from tests.support.live import Sender, daemon, pulse_rig, unique, write_rig
from tests.support.processes import wait_until

PLUGIN = """
from reflexd.core.settings import RelativePath
from reflexd.core.stage import Stage, StageSettings


class ApartSettings(StageSettings):
    model: RelativePath


class Apart(Stage):
    Settings = ApartSettings
    background = own_process = True

    def __init__(self, settings, info):
        super().__init__(settings, info)
        self.output = info
        print("a stage may print")

    def process(self, chunk):
        if chunk.x[:, 1].max() > 200:
            raise ValueError("too large")
        return chunk

    def reset(self):
        pass
"""
STOPPABLE_TIMER = """
from pathlib import Path

from reflexd.daemon.service import Daemon


def supervise(service, as_usual=Daemon._supervise):
    if Path(__file__).with_name("stop").exists():
        Path(__file__).with_name("stopped").touch()
    else:
        as_usual(service)


Daemon._supervise = supervise
"""
TABLES = """
[stages.apart]
kind = "apart"
input = "eeg"
model = "model.bin"
[triggers.far]
signal = "apart.Cz"
above = 200
refractory_ms = 0
budget_ms = 5000
"""


def install_plugin(tmp_path):
    """Returns the PYTHONPATH that finds it."""
    (tmp_path / "apart.py").write_text(PLUGIN)
    (tmp_path / "model.bin").write_text("first")
    (info := tmp_path / "apart-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: apart\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[reflexd.stages]\napart = apart:Apart\n")
    return os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))


@pytest.fixture
def lab(tmp_path):
    paths, name = install_plugin(tmp_path), unique()
    rig = write_rig(tmp_path, pulse_rig(name) + TABLES)
    with Sender(name) as sender, daemon(rig, "--arm", env=os.environ | {"PYTHONPATH": paths}) as on:
        yield sender, on.wait_for("ready")


def worker(live):
    return psutil.Process(live.status()["stages"]["apart"]["worker_pid"])


def children(live):
    return [child.pid for child in psutil.Process(live.process.pid).children()]


def test_a_worker_that_dies_or_hangs_holds_only_its_own_trigger_and_comes_back(lab):
    sender, live = lab
    live.heard.wait("trigger.far", t_sample=sender.pulse())
    for number, fate in ((signal.SIGKILL, "killed by SIGKILL"), (signal.SIGSTOP, "stopped answ")):
        before, since = worker(live), len(live.heard.messages)
        before.send_signal(number)
        live.heard.wait("trigger.go", t_sample=sender.pulse())
        failure = live.heard.wait("event", 1, since, kind="stage_failed", source="apart")[0]
        assert fate in failure["detail"]
        live.heard.wait("heartbeat", 1, since, held={"far": "silent"})
        live.wait_for("ready")
        assert not any("go" in beat["held"] for beat in live.heard.of("heartbeat", since))
        live.heard.wait("trigger.far", t_sample=sender.pulse())
        assert children(live) == [worker(live).pid] != [before.pid]

    before, since = worker(live), len(live.heard.messages)
    sender.pulse(channel=1)
    failure = live.heard.wait("event", 1, since, kind="stage_failed")[0]
    assert "ValueError: too large" in failure["detail"]
    assert worker(live.wait_for("ready")) == before


def test_a_workers_death_does_not_wait_for_the_next_heartbeat(tmp_path):
    paths, name = install_plugin(tmp_path), unique()
    (tmp_path / "apart.py").write_text(PLUGIN + STOPPABLE_TIMER)
    rig = write_rig(tmp_path, pulse_rig(name) + TABLES)
    with Sender(name), daemon(rig, "--arm", env=os.environ | {"PYTHONPATH": paths}) as live:
        live.wait_for("ready")
        (tmp_path / "stop").touch()
        wait_until((tmp_path / "stopped").exists, "the regular heartbeats to stop")
        since = len(live.heard.messages)
        worker(live).kill()
        live.heard.wait("heartbeat", 1, since, state="degraded", held={"far": "silent"})


def test_only_a_reload_brings_in_a_new_model_and_no_process_is_left_behind(lab):
    sender, live = lab
    live.rig.with_name("model.bin").write_text("second")
    worker(live).kill()
    wait_until(
        lambda: "model file has changed" in (live.status()["stages"]["apart"]["error"] or "")
    )

    for _ in range(2):
        live.control.request("reload")
        assert children(live) == [worker(live).pid]
    last = worker(live)
    live.rig.write_text(live.rig.read_text().replace("apart.Cz", "apart.absent"))
    with pytest.raises(InputError, match="absent"):
        live.control.request("reload")
    assert children(live) == [last.pid]
    live.wait_for("ready").heard.wait("detection.far", t_sample=sender.pulse())

    live.process.kill()
    wait_until(lambda: has_ended(last), "the worker to follow the daemon")


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
