import codecs

import pytest

from reflexd.config.rig import load_rig
from reflexd.core.errors import InputError

RIG = """version = 1
[sources.eeg]
driver = "lsl"
name = "Verstärker"
[stages.alpha]
kind = "envelope"
input = "notch"
channels = ["P4"]
band_hz = [8, 12]
method = "wcfir"
model = "models/alpha.npz"
[stages.notch]
kind = "notch"
input = "eeg"
frequency_hz = 50
[triggers.burst]
signal = "alpha.envelope"
above = 10.5
"""
CONTRACT = """version = 1
[sources.eeg]
driver = "lsl"
name = "BrainAmp"
[sources.plate]
driver = "lsl"
type = "Force"
[sources.imu]
driver = "witmotion"
port = "/dev/ttyUSB0"
[stages.alpha]
kind = "envelope"
input = "eeg"
channels = ["P4"]
band_hz = [8, 12]
delay_ms = 0
method = "wcfir"
model = "alpha.npz"
[stages.sway]
kind = "posture"
input = "plate"
foot_length_cm = 25
[stages.n1]
kind = "n1"
input = "eeg"
event = "perturbation"
model = "n1.onnx"
[stages.grasp]
kind = "imagery"
input = "eeg"
classes = ["T1", "T2"]
window_ms = [500, 3500]
model = "grasp.onnx"
[triggers.balance_loss]
signal = "n1.detected"
above = 0.5
refractory_ms = 1000
budget_ms = 20
ttl_ms = 100
[publish]
triggers = "tcp://127.0.0.1:5560"
signals = "tcp://127.0.0.1:5561"
control = "tcp://127.0.0.1:5562"
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "rig.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_rig(path)

    return load


def test_the_fixed_keys_load(load):
    rig = load(CONTRACT)
    assert set(rig.stages) == {"alpha", "sway", "n1", "grasp"}
    assert rig.triggers["balance_loss"].ttl_ms == 100


def test_stages_follow_their_inputs_and_paths_start_at_the_rig(load, tmp_path):
    rig = load(RIG)
    assert list(rig.stages) == ["notch", "alpha"]
    assert rig.stages["alpha"].model == tmp_path / "models" / "alpha.npz"


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + RIG.encode(),
        RIG.encode("utf-16"),
        RIG.encode("utf-16-le"),
        RIG.replace("\n", "\r\n"),
        RIG.replace("\n", "\r"),
    ],
    ids=["mark", "utf-16", "unmarked utf-16", "windows", "old mac"],
)
def test_a_rig_saved_by_another_editor_is_the_same_rig(load, content):
    assert load(content) == load(RIG)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1\n", "", 'add "version = 1"'),
        ("version = 1", "version = 2", "version: .*Upgrade reflexd"),
        ("[triggers.", "[trigger.", 'trigger: unknown key. Did you mean "triggers"'),
        ("band_hz", "bandhz", r'stages\.alpha\.bandhz: unknown key. Did you mean "band_hz"'),
        ('"envelope"\n', '"envelop"\n', r'stages\.alpha\.kind: .*Did you mean "envelope"'),
        ("driver =", "drivr =", r'sources\.eeg\.driver: .*"drivr" a misspelling'),
        ('name = "Verstärker"', "", "say which stream"),
        ('"lsl"', '"lsl"\noptional = true', r"sources\.eeg\.optional: a stage or a trigger reads"),
        ('input = "eeg"', 'input = "egg"', r'stages\.notch\.input: .*Did you mean "eeg"'),
        ('input = "eeg"', 'input = "alpha"', "loop: .*alpha.*Break it"),
        ("[8, 12]", "[12, 8]", r"band_hz: expected \[low, high\]"),
        ("[8, 12]", "[8]", "band_hz: the list is too short"),
        ("frequency_hz = 50", "", "frequency_hz: this key is required"),
        ("10.5", '"high"', r"triggers\.burst\.above: expected a number, but got 'high'"),
        ("10.5", "nan", "above: expected a finite number"),
        ("10.5", "true", "above: true or false is not"),
        ("10.5", "10,5", "Write decimals with a point"),
        ("10.5", "1\nbelow = 0", "exactly one of above and below"),
        ("10.5", "1\nbudget_ms = 0", "budget_ms: expected greater than 0"),
        ("alpha.envelope", "alpha", "name one output"),
        ('"P4"', "“P4”", "straight quotes"),
        ("[stages.notch]", '[stages."no.tch"]', "a name is up to 64"),
        ("[stages.notch]", "[stages.alpha]", "may appear once"),
        ("10.5", '1\n[triggers.both]\nof = ["burst", "bust"]', 'Did you mean "burst"'),
        ("10.5", '1\n[publish]\ncontrol = "5562"', r"publish\.control: .*no endpoint"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place_and_remedy(load, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        load(RIG.replace(old, new))
    assert "rig.toml" in str(caught.value) and "\n" not in str(caught.value)


def test_another_encoding_is_named_and_not_guessed(load):
    with pytest.raises(InputError, match="line 4 is not UTF-8"):
        load(RIG.encode("cp1252"))


def test_the_size_of_a_rig_is_limited(load):
    stage = '[stages.s{}]\nkind = "reference"\ninput = "eeg"\n'
    assert len(load(RIG + "".join(map(stage.format, range(254)))).stages) == 256
    with pytest.raises(InputError, match=r"stages: .*at most 256"):
        load(RIG + "".join(map(stage.format, range(255))))
    with pytest.raises(InputError, match="1 MiB"):
        load(RIG + "#" * 2**20)
