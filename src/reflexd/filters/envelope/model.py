"""What an envelope's model file holds, and whether it fits a stage."""

import base64
import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from reflexd.core.contract import RETRAIN, Contract
from reflexd.core.errors import SettingError, listed
from reflexd.core.modelfile import OnnxModel, load_arrays, read_model
from reflexd.core.settings import Band
from reflexd.core.stream import StreamInfo
from reflexd.filters.envelope.settings import POOLED, UNTRAINED, EnvelopeSettings

KIND = "envelope"
ARRAYS_KEY = "reflexd.arrays"
"""In a network's metadata: the arrays of the filters before it, as an `.npz` in base 64."""


@dataclass(frozen=True)
class Model:
    band_hz: Band
    uses: list[int]
    """Where its channels lie in the input. Those that have an output come first."""
    arrays: dict[str, Any]
    network: OnnxModel | None


def trained_for(settings: EnvelopeSettings) -> dict[str, Any]:
    """The keys that a model depends on, as JSON values."""
    keys = {"band_hz", "individual_band"}
    if settings.method not in UNTRAINED:
        keys |= {"method", "delay_ms", "window_ms", "burst_weight"}
    values = {key: getattr(settings, key) for key in sorted(keys, key=lambda k: (k != "method", k))}
    return json.loads(json.dumps(values))


def load(settings: EnvelopeSettings, info: StreamInfo) -> Model:
    path, network = settings.model, None
    assert path is not None
    if settings.method == "network" and not read_model(path).startswith(b"PK"):
        network = OnnxModel(path)
        contract, arrays = network.contract, _unpacked(network, path)
    else:
        contract, arrays = load_arrays(path)
    uses = contract.bind(KIND, info, path)
    _require_same_settings(contract, settings, path)
    own = uses[:1] if settings.method in POOLED else uses
    if settings.channels and own != info.indices(settings.channels):
        trained = listed(info.channels[i] for i in own)
        raise SettingError("model", f"{path} was trained for {trained} only. {RETRAIN}")
    if settings.context and {*uses} - {*own, *info.indices(settings.context, "context")}:
        raise SettingError("model", f"{path} reads channels that context leaves out. {RETRAIN}")
    low, high = contract.details["band_hz"]
    return Model((low, high), uses, arrays, network)


def _require_same_settings(contract: Contract, settings: EnvelopeSettings, path: Path) -> None:
    trained = contract.details.get("settings", {})
    for key, value in trained_for(settings).items():
        if trained.get(key) != value:
            then, now = ("unset" if v is None else json.dumps(v) for v in (trained.get(key), value))
            raise SettingError(
                "model", f"{path} was trained with {key} {then}, which is now {now}. {RETRAIN}"
            )


def _unpacked(network: OnnxModel, path: Path) -> dict[str, Any]:
    try:
        packed = base64.b64decode(network.metadata[ARRAYS_KEY])
        with np.load(io.BytesIO(packed), allow_pickle=False) as file:
            return dict(file)
    except Exception as error:  # A damaged archive fails in many ways.
        raise SettingError("model", f"{path} is not an envelope network. {RETRAIN}") from error
