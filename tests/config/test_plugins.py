"""A lab's own stage, installed from another package. It is the example in the manual."""

import os
import re
from pathlib import Path

import numpy as np

from tests.support.live import write_rig
from tests.support.processes import reflexd

MANUAL = Path(__file__).parents[2] / "docs" / "architecture.md"
RIG = """
[sources.emg]
driver = "lsl"
type = "EMG"
[stages.size]
kind = "{kind}"
input = "emg"
gain = 2
[triggers.twitch]
signal = "size.biceps"
above = 100
"""


def test_a_stage_from_an_entry_point_runs(tmp_path):
    (tmp_path / "mylab.py").write_text(
        re.search(r"```python\n(.*?)```", MANUAL.read_text(), re.S)[1]
    )
    (info := tmp_path / "mylab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mylab\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[reflexd.stages]\nrectify = mylab:Rectify\nbroken = mylab:Absent\n"
    )
    x = np.random.default_rng(0).normal(0, 1, 300)
    x[200] = -60
    table = tmp_path / "emg.csv"
    table.write_text("time,biceps\n" + "".join(f"{i / 100},{v}\n" for i, v in enumerate(x)))
    options = {"env": {**os.environ, "PYTHONPATH": str(tmp_path)}}

    rig = write_rig(tmp_path, RIG.format(kind="rectify"))
    reflexd("replay", rig, table, "--out", tmp_path, **options)
    _, row = (tmp_path / "triggers.tsv").read_text().splitlines()
    assert float(row.split("\t")[0]) == 2

    rig = write_rig(tmp_path, RIG.format(kind="broken"))
    assert "does not load" in reflexd("check", rig, code=2, **options).stderr
