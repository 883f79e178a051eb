"""The demo's participant and rig: the `balance` template, with models fitted to the simulator."""

import shutil
from importlib.resources import files
from pathlib import Path

MODELS = Path(__file__).parent / "models"
TRAINED = ("n1", "jolt")
SIMULATE = ("simulate", "--seed=0", "--montage=16", "--interval-s", "3", "5")
"""Training uses later runs of this person than the one that the demo shows."""


def write_rig(folder: Path) -> Path:
    template = (files("reflexd") / "config" / "templates" / "balance.toml").read_text("utf-8")
    # Never the default endpoints: a real controller may be listening there.
    endpoints = "".join(f'{key} = "tcp://127.0.0.1:*"\n' for key in ("triggers", "signals"))
    path = folder / "rig.toml"
    path.write_text(
        f'{template}\n[publish]\n{endpoints}control = "{control_in(folder)}"\n', "utf-8"
    )
    for model in MODELS.glob("*.onnx"):
        shutil.copyfile(model, folder / model.name)
    return path


def control_in(folder: Path) -> str:
    return f"ipc://@{folder.name}"
