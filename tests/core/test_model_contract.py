import json
from pathlib import Path

import numpy as np
import pytest

from reflexd.core.contract import Contract
from reflexd.core.errors import SettingError
from reflexd.core.modelfile import OnnxModel, dump_arrays, load_arrays
from reflexd.core.stream import StreamInfo

NOTCH = json.dumps({"kind": "notch", "frequency_hz": 50})
CONTRACT = Contract("n1", ("Cz", "Pz"), 500, (NOTCH,), trained_on=("a.edf",))


def bind(channels=("Cz", "Pz"), rate_hz=500, history=(NOTCH,), kind="n1"):
    info = StreamInfo("amp", channels, ("µV",) * len(channels), rate_hz, history=history)
    return CONTRACT.bind(kind, info, Path("n1.onnx"))


def test_a_model_finds_its_channels_in_any_order_and_spelling():
    assert bind(("EEG PZ", "Oz", "Cz.."), 500.6) == [2, 0]


def test_a_key_that_a_later_release_adds_upstream_does_not_refuse_the_model():
    assert bind(history=(json.dumps({**json.loads(NOTCH), "new": 0}),)) == [0, 1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": "fall"}, 'model for "n1", not "fall"'),
        ({"channels": ("Cz",)}, "lacks: Pz"),
        ({"rate_hz": 250}, "trained at 500 Hz.*runs at 250 Hz"),
        ({"history": ()}, "behind other stages"),
        ({"history": (NOTCH.replace("50", "60"),)}, "behind other stages"),
    ],
)
def test_a_mismatch_is_refused(change, message):
    with pytest.raises(SettingError, match=message):
        bind(**change)


def test_arrays_keep_their_contract(tmp_path):
    (path := tmp_path / "m.npz").write_bytes(dump_arrays(CONTRACT, taps=np.arange(3)))
    contract, arrays = load_arrays(path)
    assert contract == CONTRACT and arrays["taps"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("key", ["channels", "upstream", "trained_on"])
def test_a_contract_that_lacks_a_part_is_refused(key):
    rest = {k: v for k, v in json.loads(CONTRACT.dumps()).items() if k != key}
    with pytest.raises(SettingError, match="no readable reflexd contract"):
        Contract.loads(json.dumps(rest), Path("m"))


def test_a_later_format_asks_for_an_upgrade():
    with pytest.raises(SettingError, match=r"format version 2.*Upgrade"):
        Contract.loads(CONTRACT.dumps().replace('"version": 1', '"version": 2'), Path("m"))


@pytest.mark.parametrize("load", [load_arrays, OnnxModel])
def test_a_missing_damaged_or_pickled_model_is_refused(tmp_path, load):
    path = tmp_path / "m.npz"
    with pytest.raises(SettingError, match="reflexd train"):
        load(path)
    np.savez(path, reflexd=np.array([{}], dtype=object))
    for content in (path.read_bytes(), b"", b"not a model"):
        path.write_bytes(content)
        with pytest.raises(SettingError, match=r"m\.npz is not a"):
            load(path)
