"""The networks and trees of `fall` and `stumble` as compiled kernels.

As with `n1`, a model file holds their weights beside its graph, because onnxruntime is slow to
wake. The graph remains the definition, and runs if a file has no such weights.
"""

import json
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reflexd.core.contract import RETRAIN
from reflexd.core.errors import SettingError
from reflexd.core.jit import VECTORISE, kernel
from reflexd.core.modelfile import KERNEL_KEY, OnnxModel, dump_floats, load_floats
from reflexd.filters.motion import WIDTH

Single = NDArray[np.float32]

LEAF = -1
"""Stands for a leaf's feature."""


class Ensemble(NamedTuple):
    """The weights of all sensors. A layer's last row is its bias."""

    scales: Single
    """(sensors, 2, features): the mean and the SD."""
    first: Single
    """(sensors, networks, inputs + 1, outputs), and so are the next two."""
    second: Single
    third: Single
    nodes: Single
    """(nodes, 4): feature, value, and the nodes that follow below that value and from it on.

    A leaf's value is its share of the logit.
    """
    roots: Single
    """Empty without trees. With them, the networks give half of the logit."""


@kernel("void(f4[::1], f4[:, ::1], f4[::1])", fastmath=VECTORISE)
def _layer(x: Single, weights: Single, y: Single) -> None:
    for j in range(len(y)):
        y[j] = weights[len(x), j]
    for i in range(len(x)):
        value = x[i]
        if value != 0:  # Spares the fetching of a row.
            for j in range(len(y)):
                y[j] += value * weights[i, j]


@kernel("void(f4[::1])")
def _rectify(x: Single) -> None:
    for i in range(len(x)):
        if x[i] < 0:
            x[i] = 0


@kernel("f8(f4[::1], f4[:, ::1], f4[::1])")
def _forest(row: Single, nodes: Single, roots: Single) -> float:
    total = 0.0
    for root in roots:
        at = int(root)
        while nodes[at, 0] != LEAF:
            at = int(nodes[at, 2] if row[int(nodes[at, 0])] < nodes[at, 1] else nodes[at, 3])
        total += nodes[at, 1]
    return total


@kernel("void(f4[:, :, ::1], f4[:, :, :, ::1], f4[:, :, :, ::1], f4[:, :, :, ::1], f4[:, ::1], "
        "f4[::1], f4[::1], f4[::1])")  # fmt: skip
def _score(
    scales: Single,
    first: Single,
    second: Single,
    third: Single,
    nodes: Single,
    roots: Single,
    row: Single,
    probability: Single,
) -> None:
    sensors, networks = first.shape[:2]
    scaled, out = np.empty(WIDTH, np.float32), np.empty(1, np.float32)
    wide, narrow = np.empty(first.shape[3], np.float32), np.empty(second.shape[3], np.float32)
    logit = 0.0
    for s in range(sensors):
        for i in range(WIDTH):
            scaled[i] = math.asinh((row[s * WIDTH + i] - scales[s, 0, i]) / scales[s, 1, i])
        for n in range(networks):
            _layer(scaled, first[s, n], wide)
            _rectify(wide)
            _layer(wide, second[s, n], narrow)
            _rectify(narrow)
            _layer(narrow, third[s, n], out)
            logit += out[0] / (sensors * networks)
    if len(roots):
        logit = logit / 2 + _forest(row, nodes, roots)
    probability[0] = 1 / (1 + math.exp(-logit))


def dump_ensemble(ensemble: Ensemble) -> str:
    return json.dumps([(np.shape(array), dump_floats(array)) for array in ensemble])


def _load(text: str, sensors: int) -> Ensemble:
    """Kernels check no index, so all that they rely on is checked here."""
    ensemble = Ensemble(*(load_floats(data).reshape(shape) for shape, data in json.loads(text)))
    _, networks, _, wide = ensemble.first.shape
    narrow, count = ensemble.second.shape[-1], len(ensemble.nodes)
    layers = ((WIDTH + 1, wide), (wide + 1, narrow), (narrow + 1, 1))
    shapes = [(sensors, 2, WIDTH), *((sensors, networks, *layer) for layer in layers), (count, 4)]
    if [array.shape for array in ensemble] != [*shapes, (ensemble.roots.size,)]:
        raise ValueError("the shapes do not fit")
    forks = np.flatnonzero(ensemble.nodes[:, 0] != LEAF)
    features, onward = ensemble.nodes[forks, 0], ensemble.nodes[forks, 2:]
    if not (
        np.all((features >= 0) & (features < sensors * WIDTH))
        and np.all((onward >= forks[:, None] + 1) & (onward < count))
        and np.all((ensemble.roots >= 0) & (ensemble.roots < count))
    ):
        raise ValueError("a tree leads nowhere")
    return ensemble


class TrunkModel(OnnxModel):
    """Its bound call takes one row. Many rows at once go faster through the graph."""

    def bind(self, x: Single, y: Single) -> Callable[[], None]:
        text = self.metadata.pop(KERNEL_KEY, "")  # The text is larger than the weights.
        if not text:
            return super().bind(x, y)
        try:
            return partial(_score, *_load(text, x.shape[1] // WIDTH), x[0], y)
        except (ValueError, TypeError, IndexError) as error:
            raise SettingError("model", f"{self.path} is damaged ({error}). {RETRAIN}") from error
