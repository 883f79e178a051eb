from reflexd.client.keys import Key
from tests.monitor.support import monitor
from tests.support.live import unique, write_rig
from tests.support.processes import background, reflexd, wait_until

RIG = """
[sources.imu]
driver = "simulator"
stream = "imu"
[publish]
triggers = "tcp://127.0.0.1:*"
signals = "tcp://127.0.0.1:*"
control = "{control}"
key = "daemon.key"
listeners.wall = "{public}"
"""


def test_a_listeners_key_is_enough(tmp_path):
    own, control = Key.new(), f"ipc://{tmp_path.parent}/{unique('c')}"
    listener = Key.new(own.public)
    own.write(tmp_path / "daemon.key")
    listener.write(tmp_path / "wall.key")
    rig = write_rig(tmp_path, RIG.format(control=control, public=listener.public))
    with background("run", rig), monitor(control, "--key", tmp_path / "wall.key") as running:
        wait_until(
            lambda: (a := running.live("imu"))["blocks"] and a["link"] == "live", timeout=180
        )
        (tmp_path / "daemon.key").unlink()  # Whoever can read it needs no other.
        assert "key" in reflexd("monitor", control, "--port", 0, code=2).stderr
