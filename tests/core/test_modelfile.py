import weakref

from reflexd.core.modelfile import OnnxModel, read_contract
from reflexd.demo.rig import MODELS


def test_users_of_one_model_share_a_session_until_the_last_has_gone(tmp_path):
    path = tmp_path / "model.onnx"
    path.write_bytes((MODELS / "stumble.onnx").read_bytes() + b"\x32\x04mine")  # A doc string.
    first, second = OnnxModel(path), OnnxModel(path)
    assert first.session is second.session
    session = weakref.ref(first.session)
    del first, second
    assert session() is None


def test_a_model_that_was_trained_again_is_not_taken_for_the_one_in_use(tmp_path):
    path = tmp_path / "model.onnx"
    path.write_bytes((MODELS / "stumble.onnx").read_bytes())
    in_use = OnnxModel(path)
    path.write_bytes((MODELS / "jolt.onnx").read_bytes())
    assert OnnxModel(path).contract == read_contract(MODELS / "jolt.onnx") != in_use.contract
