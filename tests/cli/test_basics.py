"""init, check, streams, replay, and the command line as a whole."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from reflexd.cli import COMMANDS, main
from reflexd.cli.init import templates
from tests.support.live import Sender, unique, write_rig
from tests.support.processes import reflexd, wait_until

RIG = """
[sources.eeg]
driver = "lsl"
name = "{name}"
[stages.alpha]
kind = "envelope"
input = "eeg"
channels = ["{channel}"]
method = "cfir"
[triggers.burst]
signal = "alpha.envelope"
above = 10
"""


@pytest.fixture
def table(tmp_path):
    """Noise at 250 Hz, with a burst of alpha from 4 to 5 s."""
    t = np.arange(2000) / 250
    x = np.random.default_rng(0).normal(0, 2, len(t)) + 30 * np.sin(20 * np.pi * t) * (
        abs(t - 4.5) < 0.5
    )
    path = tmp_path / "eeg.csv"
    np.savetxt(path, np.column_stack([t + 100, x]), "%.4f", ",", header="time,P4", comments="")
    return path


def test_help_loads_nothing_heavy():
    probe = "import sys, reflexd.cli; reflexd.cli.main([]); print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True)
    assert all(command in done.stdout for command in COMMANDS)
    assert not {"numpy", "pydantic", "zmq", "numba"} & set(done.stderr.split())


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"usage: reflexd {command}" in capsys.readouterr().out


def test_run_reads_a_piped_rig_once():
    rig = "version = 1\n" + RIG.format(name="any", channel="P4").replace("above", "abov")
    assert 'Did you mean "above"' in reflexd("run", "/dev/stdin", input=rig, code=2).stderr


def test_a_misspelt_command_gets_a_suggestion(capsys):
    assert main(["stauts"]) == 2
    assert 'Did you mean "status"' in capsys.readouterr().err


@pytest.mark.parametrize("name", templates())
def test_every_template_is_valid_and_is_never_overwritten(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", name]) == 0
    assert main(["check", f"{name}.toml", "--offline"]) == 0, capsys.readouterr().err
    (tmp_path / f"{name}.toml").write_text("mine")
    assert main(["init", name]) == 2 and (tmp_path / f"{name}.toml").read_text() == "mine"


def test_check_and_streams_see_a_live_stream(tmp_path, capsys):
    name = unique()

    def output(*args, code=0):
        return main(list(map(str, args))) == code and "".join(capsys.readouterr())

    right, wrong = (write_rig(tmp_path, RIG.format(name=name, channel=c), c) for c in ("Cz", "P44"))
    assert "source eeg is absent" in output("check", right)
    with Sender(name, ["Cz", "P4"]):
        wait_until(lambda: name in [s["name"] for s in json.loads(output("streams", "--json"))])
        wait_until(lambda: "outputs envelope, phase" in output("check", right))
        assert wait_until(lambda: output("check", wrong, code=2)).endswith(
            f'stages.alpha.channels: stream "{name}" has no channel "P44". Did you mean "P4"?\n'
        )


def test_replay_writes_the_tables_and_needs_no_liblsl(tmp_path, table):
    (tmp_path / "pylsl.py").write_text(
        "raise RuntimeError('LSL binary library file was not found')"
    )
    options = {"env": {**os.environ, "PYTHONPATH": str(tmp_path)}}
    rig = write_rig(tmp_path, RIG.format(name="any", channel="p4"))
    assert "burst: 1 triggers" in reflexd("replay", rig, table, "--out", tmp_path, **options).stdout
    header, row = (
        line.split("\t") for line in (tmp_path / "triggers.tsv").read_text().splitlines()
    )
    assert header[:3] == ["onset", "duration", "trial_type"]
    assert 4 < float(row[0]) < 4.3 and row[2] == "burst"
    signals = np.genfromtxt(tmp_path / "signals" / "alpha.tsv", names=True)
    assert signals.dtype.names == ("time_s", "envelope", "phase")
    np.testing.assert_allclose(signals["time_s"], np.arange(2000) / 250, atol=1e-6)
    assert "PYLSL_LIB" in reflexd("streams", code=2, **options).stderr


def test_replay_says_when_a_signal_never_had_a_value(tmp_path, capsys):
    x = np.column_stack([np.arange(500) / 100, np.random.default_rng(0).normal(0, 1, (500, 3))])
    np.savetxt(tmp_path / "empty.csv", x, "%.4f", ",", header="time,Fz,Mx,My", comments="")
    assert main(["init", "time-to-boundary", rig := str(tmp_path / "rig.toml")]) == 0
    assert main(["replay", rig, str(tmp_path / "empty.csv"), "--out", str(tmp_path)]) == 0
    assert "had no value for 100% of the time" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("channel", "file", "message"),
    [
        ("O1", "eeg.csv", 'no channel "O1"'),
        ("P4", "eg=eeg.csv", 'Did you mean "eeg"'),
        ("P4", "absent.edf", "absent.edf"),
    ],
)
def test_a_failed_replay_leaves_earlier_results(
    tmp_path, table, monkeypatch, capsys, channel, file, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "triggers.tsv").write_text("earlier")
    rig = write_rig(tmp_path, RIG.format(name="any", channel=channel))
    assert main(["replay", str(rig), file, "--out", "."]) == 2
    assert (
        message in capsys.readouterr().err and (tmp_path / "triggers.tsv").read_text() == "earlier"
    )
