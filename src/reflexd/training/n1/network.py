"""What the three methods have in common: a window goes in, and a score comes out."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import onnx
from numpy.typing import NDArray

from reflexd.core.contract import Contract
from reflexd.core.modelfile import KERNEL_KEY, dump_floats, dump_onnx, open_session
from reflexd.core.stream import Array
from reflexd.models.n1 import ELECTRODES_KEY, TAPS_KEY
from reflexd.models.n1_kernels import Weights, dump_weights
from reflexd.training.n1.dataset import Dataset, Preprocessing
from reflexd.training.onnx_graph import Graph
from reflexd.training.validation import Rows

_BATCH = 16  # Larger batches fall out of the processor's cache.
_BLOCK = 4096


class Relevance(NamedTuple):
    """When and where a network finds its evidence, on any scale."""

    times_s: Array
    course: Array
    scalp: Array
    """One a channel."""


class N1Network(Protocol):
    @property
    def taps(self) -> Array:
        """(lags, channels, width): what `mix` makes of the EEG before it enters the window."""

    @property
    def rows(self) -> int:
        """The window's length."""

    def write(self, graph: Graph) -> str:
        """Add the nodes from (batch, rows, width) to an unbounded score of shape (batch,)."""

    def for_kernel(self) -> Weights | None:
        """The same network for the stage's compiled kernel, if that is the faster way to run it."""

    def relevance(self, dataset: Dataset) -> Relevance: ...


def mix(x: NDArray[Any], taps: NDArray[Any]) -> NDArray[Any]:
    """The sum of x[t - k] @ taps[k] along the last two axes, with zeros taken to come before."""
    mixed = x @ taps[0]
    for lag in range(1, len(taps)):
        mixed[..., lag:, :] += x[..., :-lag, :] @ taps[lag]
    return mixed


def graph_for(network: N1Network, batch: int | str = "batch") -> Graph:
    return Graph([batch, network.rows, network.taps.shape[2]])


def run_graph(model: onnx.ModelProto, network: N1Network, dataset: Dataset, ends: Rows) -> Any:
    """Each output of the graph for the windows that end on these rows."""
    session, taps = open_session(model.SerializeToString()), network.taps.astype(np.float32)
    back, order, results = np.arange(1 - network.rows, 1), np.argsort(ends), []
    # Neighbouring windows overlap, so their rows are mixed once for a whole block.
    for part in np.split(ends[order], np.flatnonzero(np.diff(ends[order] // _BLOCK)) + 1):
        first = max(part[0] - network.rows - len(taps), 0)
        mixed = mix(dataset.x[first : part[-1] + 1].astype(np.float32), taps)
        for batch in np.array_split(part - first, -(-len(part) // _BATCH)):
            results.append(session.run(None, {Graph.input: mixed[batch[:, None] + back]}))
    return [np.concatenate(p, dtype=float)[np.argsort(order)] for p in zip(*results, strict=True)]


def scores_at(network: N1Network, dataset: Dataset, ends: Rows) -> Array:
    graph = graph_for(network)
    return run_graph(graph.model(score=network.write(graph)), network, dataset, ends)[0]


def export(
    network: N1Network,
    preprocessing: Preprocessing,
    contract: Contract,
    level: float,
    spread: float,
    electrodes: Array,
) -> bytes:
    """The model file. It returns (probability, detected), which is (0.5, 1) at `level`."""
    graph = graph_for(network, 1)
    op = graph.op
    excess = op("Sub", op("Reshape", network.write(graph), [1, 1]), level)
    detected = op("Cast", op("GreaterOrEqual", excess, 0.0), to=onnx.TensorProto.FLOAT)
    probability = op("Sigmoid", op("Div", excess, spread))
    model = graph.model(verdict=op("Concat", probability, detected, axis=1))

    # The stage filters and mixes the samples itself, so the file tells it how.
    model.metadata_props.add(key=TAPS_KEY, value=dump_floats(network.taps))
    model.metadata_props.add(key=ELECTRODES_KEY, value=dump_floats(electrodes))
    if weights := network.for_kernel():
        model.metadata_props.add(key=KERNEL_KEY, value=dump_weights(weights, level, spread))
    step, lags = preprocessing.step(contract.rate_hz), len(network.taps)
    feeding = {
        "sections": preprocessing.sections(contract.rate_hz).tolist(),
        "step": step,
        "lags": lags,
    }
    window = (network.rows + lags - 2) * step + 1
    return dump_onnx(model, replace(contract, window=window, details=contract.details | feeding))
