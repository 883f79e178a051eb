"""What the three methods have in common: a window goes in, and a score comes out."""

from typing import Any, Protocol

import numpy as np
import onnx

from reflexd.core.modelfile import open_session
from reflexd.core.stream import Array
from reflexd.models.training.graph import Graph
from reflexd.models.training.n1.material import Material, Rows

_BATCH = 8  # Larger batches fall out of the processor's cache.


class Network(Protocol):
    @property
    def rows(self) -> int:
        """The window's length."""

    def write(self, graph: Graph) -> str:
        """Add the nodes from (batch, rows, channels) to an unbounded score of shape (batch,)."""


def run_graph(model: onnx.ModelProto, material: Material, ends: Rows, rows: int) -> list[Any]:
    """Each output for the windows that end on these rows, from the runtime that runs live."""
    session = open_session(model.SerializeToString())
    results = [
        session.run(None, {Graph.input: material.windows(batch, rows).astype(np.float32)})
        for batch in np.array_split(ends, -(-len(ends) // _BATCH))
    ]
    return [np.concatenate(parts).astype(float) for parts in zip(*results, strict=True)]


def scores_at(network: Network, material: Material, ends: Rows) -> Array:
    graph = Graph(["batch", network.rows, len(material.channels)])
    return run_graph(graph.model(score=network.write(graph)), material, ends, network.rows)[0]


def export(network: Network, channels: int, level: float, spread: float) -> onnx.ModelProto:
    """The live model. Its probability is 0.5 where the score is `level`."""
    graph = Graph([1, network.rows, channels])
    logit = graph.op("Div", graph.op("Sub", network.write(graph), level), spread)
    return graph.model(probability=graph.op("Sigmoid", logit))
