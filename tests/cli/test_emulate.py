import subprocess
import tomllib
from importlib.resources import files

import numpy as np
import pytest

from tests.drivers.serial.support import reading
from tests.support.processes import background, reflexd

FRAMES = """
version = 1
[sources.plate]
driver = "serial"
port = "tty"
rate_hz = 500
format = "binary"
header = "AA 55"
fields = ["u8", "i24", "i24", "i24", "i24"]
counter = 1
scale = 0.001
matrix = [[1, 1, 1, 1], [0.2, 0.2, -0.2, -0.2], [-0.2, 0.2, 0.2, -0.2]]
channels = ["Fz", "Mx", "My"]
"""


@pytest.mark.parametrize(
    ("device", "driver", "shape", "plausible"),
    [
        ("daisy", "cyton", (16, 125), lambda x: 1 < np.median(x.std(axis=0)) < 100),
        ("witmotion", "witmotion", (6, 200), lambda x: 9.5 < x[:, 2].mean() < 10.1),
        ("serial", "serial", (4, 80), lambda x: 400 < x.sum(axis=1).mean() < 1100),
    ],
)
def test_a_driver_reads_the_emulated_device(tmp_path, device, driver, shape, plausible):
    link = tmp_path / "tty"
    link.symlink_to("/dev/pts/99999")  # Left behind by one that was killed.
    with background("emulate", device, "--link", link, stdout=subprocess.PIPE) as process:
        assert str(link) in process.stdout.readline().decode()
        with reading(driver, link) as reader:
            assert plausible(reader.read(100).x)
        assert (len(reader.info.channels), reader.info.rate_hz) == shape
    assert process.returncode == 0 and not link.is_symlink()


def test_the_device_of_a_rig_is_emulated(tmp_path):
    rig, link = tmp_path / "rig.toml", tmp_path / "tty"
    rig.write_text(FRAMES)
    keys = tomllib.loads(FRAMES)["sources"]["plate"] | {"port": link}
    with background("emulate", "serial", "--rig", rig, "--link", link, stdout=subprocess.PIPE) as p:
        p.stdout.readline()
        with reading(**keys) as reader:
            force, *moments = reader.read(100).x.mean(axis=0)
    assert 400 < force < 1100 and np.abs(moments).max() < 80


def test_mistakes_are_explained_and_no_file_is_replaced(tmp_path):
    taken = tmp_path / "notes.txt"
    taken.write_text("keep")
    assert "already exists" in reflexd("emulate", "serial", "--link", taken, code=2).stderr
    assert taken.read_text() == "keep"
    other = files("reflexd.config") / "templates" / "cyton.toml"
    assert "has no source with" in reflexd("emulate", "serial", "--rig", other, code=2).stderr
    assert "expected 1 to 8" in reflexd("emulate", "cyton", "--railed", 9, code=2).stderr
