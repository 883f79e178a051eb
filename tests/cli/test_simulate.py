import subprocess

import numpy as np
import pytest
import pyxdf

from reflexd.cli import main, simulate
from reflexd.drivers.lsl.library import load
from reflexd.drivers.simulator.participant import record
from reflexd.drivers.simulator.settings import Simulation
from tests.support.processes import background, wait_until


def test_every_setting_has_an_option():
    assert list(simulate._OPTIONS) == list(Simulation.model_fields)


def test_a_saved_run_opens_in_pyxdf(tmp_path, capsys):
    path = tmp_path / "sub-01.xdf"
    options = [
        "--seconds",
        "20",
        "--seed",
        "3",
        "--montage",
        "Cz,P4",
        "--no-eog",
        "--imu-rate-hz",
        "100",
    ]
    assert main(["simulate", "--out", str(path), *options]) == 0
    expected = record(Simulation(seed=3, montage=("Cz", "P4"), eog=False, imu_rate_hz=100), 20)
    assert f"{len(expected.events)} perturbation" in capsys.readouterr().out
    saved = {stream["info"]["type"][0]: stream for stream in pyxdf.load_xdf(path)[0]}
    for stream in expected.streams:
        np.testing.assert_allclose(saved[stream.info.type]["time_series"], stream.read().x, 1e-6)
    np.testing.assert_allclose(saved["Markers"]["time_stamps"], [e.t for e in expected.events])


def test_an_existing_file_is_kept(tmp_path, capsys):
    path = tmp_path / "kept.xdf"
    path.write_text("a real recording")
    command = ["simulate", "--out", str(path), "--seconds", "1"]
    assert main(command) == 2
    assert "Choose another name" in capsys.readouterr().err
    assert path.read_text() == "a real recording"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--out a.edf", "End a.edf in .xdf"),
        ("--out a.xdf --seconds 1e9", "Save several"),
        ("--seconds nan", "--seconds: expected a number above 0"),
        ("--montage 99", "--montage: expected 1 to 64"),
        ("--eeg-rate-hz 3", "--eeg-rate-hz: expected"),
    ],
)
def test_wrong_options_are_named(options, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", *options.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_it_streams_over_lsl_until_it_is_stopped():
    pylsl = load()
    options = ["--name", "streamed", "--sensors", "imu", "--interval-s", "1.5", "2"]
    with background("simulate", *options, stdout=subprocess.PIPE, text=True) as process:
        imu, markers = (
            pylsl.StreamInlet(pylsl.resolve_byprop("name", f"streamed-{name}", timeout=60)[0])
            for name in ("imu", "markers")
        )
        sample, t = imu.pull_sample(timeout=60)
        assert sample[2] == pytest.approx(9.8, abs=0.5)
        assert t <= pylsl.local_clock()
        assert wait_until(lambda: markers.pull_sample(timeout=1)[0]) == ["perturbation"]
        process.terminate()
        assert "Stopped" in process.communicate(timeout=60)[0]
        assert process.returncode == 0
