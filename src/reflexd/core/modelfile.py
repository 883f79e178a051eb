"""Model files: ONNX networks, and arrays in `.npz`. Neither holds a pickle."""

import base64
import io
import os
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from reflexd.core.contract import METADATA_KEY, RETRAIN, Contract
from reflexd.core.errors import SettingError

KERNEL_KEY = "reflexd.kernel"
"""Where a network's metadata holds its weights for a kernel that runs in place of the graph."""

_sessions: WeakValueDictionary[bytes, Any] = WeakValueDictionary()
"""Those in use, by the content of their files."""


class MissingModel(SettingError):
    """The stage has not been trained yet."""


def read_model(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError as error:
        raise MissingModel("model", f"{path} does not exist. {RETRAIN}") from error
    except OSError as error:
        raise SettingError(
            "model", f"cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error


def open_session(model: bytes) -> Any:
    """An onnxruntime session that runs on the caller's thread alone and never spins.

    Users of one model share a session, which keeps nothing from run to run. Otherwise each reload
    would build thousands of small objects beside their twins, and leave the heap in fragments.
    """
    if (session := _sessions.get(model)) is None:
        session = _sessions[model] = _new_session(model)
    return session


def _new_session(model: bytes) -> Any:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # Read when the library loads.
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.execution_mode = onnxruntime.ExecutionMode.ORT_SEQUENTIAL
    options.log_severity_level = 4  # Failures are raised, and worded by the caller.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.inter_op.allow_spinning", "0")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


class OnnxModel:
    """A network with one input. A stage calls `warm_up` before it takes samples."""

    def __init__(self, path: Path) -> None:
        self.path = path
        model = read_model(path)
        try:
            self.session = open_session(model)
        except Exception as error:  # onnxruntime's errors share no narrower base.
            raise SettingError(
                "model",
                f"{path} is not an ONNX model that can run here ({_gist(error)}). "
                "Export or train it again, as a single file.",
            ) from error
        inputs = self.session.get_inputs()
        if len(inputs) != 1:
            raise SettingError("model", f"{path} has {len(inputs)} inputs. Export it with one.")
        self.metadata: dict[str, str] = self.session.get_modelmeta().custom_metadata_map
        self._input = inputs[0].name
        self._outputs = [output.name for output in self.session.get_outputs()]

    @property
    def contract(self) -> Contract:
        return Contract.loads(self.metadata.get(METADATA_KEY), self.path)

    def run(self, x: NDArray[Any]) -> list[Any]:
        return self.session.run(self._outputs, {self._input: x})

    def bind(self, x: NDArray[np.float32], y: NDArray[np.float32]) -> Callable[[], None]:
        """A call that runs from `x` into `y`, with no copy and no lookup. Keep both alive."""
        binding = self.session.io_binding()
        binding.bind_input(self._input, "cpu", 0, np.float32, x.shape, x.ctypes.data)
        binding.bind_output(self._outputs[0], "cpu", 0, np.float32, y.shape, y.ctypes.data)
        run = partial(self.session.run_with_iobinding, binding)
        run()
        return run

    def warm_up(self, x: NDArray[Any]) -> list[Any]:
        """Pay for the first, slow runs, and prove that the model takes input of this shape."""
        try:
            return [self.run(x) for _ in range(3)][-1]
        except Exception as error:
            raise SettingError(
                "model",
                f"{self.path} does not take {x.dtype} input of shape {x.shape} ({_gist(error)}). "
                "Match the stage's channels and window to the model, or train it again.",
            ) from error


def _gist(error: Exception) -> str:
    return " ".join(str(error).rpartition(" : ")[2].split())[:200]


def dump_onnx(model: Any, contract: Contract) -> bytes:
    """Serialise an `onnx.ModelProto` with its contract."""
    entry = model.metadata_props.add()
    entry.key, entry.value = METADATA_KEY, contract.dumps()
    return model.SerializeToString()


def dump_floats(values: NDArray[Any]) -> str:
    """For a network's metadata: little-endian float32, in base 64 and without the shape."""
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()


def load_floats(text: str) -> NDArray[np.float32]:
    return np.frombuffer(base64.b64decode(text), "<f4").astype(np.float32)


def dump_arrays(contract: Contract, **arrays: Any) -> bytes:
    file = io.BytesIO()
    np.savez(file, **{METADATA_KEY: np.array(contract.dumps()), **arrays})
    return file.getvalue()


def read_contract(path: Path) -> Contract | None:
    """Of either kind of file. None if it has none, or is damaged, which its stage will report."""
    try:
        is_npz = read_model(path).startswith(b"PK")
        return load_arrays(path)[0] if is_npz else OnnxModel(path).contract
    except SettingError:
        return None


def load_arrays(path: Path) -> tuple[Contract, dict[str, NDArray[Any]]]:
    model = read_model(path)
    try:
        with np.load(io.BytesIO(model), allow_pickle=False) as file:
            arrays = dict(file)
    except (ValueError, OSError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise SettingError("model", f"{path} is not a reflexd .npz model. {RETRAIN}") from error
    return Contract.loads(str(arrays.pop(METADATA_KEY, "")), path), arrays
