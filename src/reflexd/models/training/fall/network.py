"""The small networks behind `fall`: their loss, their training and their export.

Nobody marks the moment at which a fall becomes recognisable. So the early part of an event's window
is left unlabelled, the rest should score high, and its end must hold at least one very high score.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import onnx
from scipy.special import expit

from reflexd.models.fall.motion import WIDTH, Features
from reflexd.models.training.descent import Recipe, descend, glorot
from reflexd.models.training.fall.examples import FRAMES, Rows
from reflexd.models.training.graph import Graph

_LAYERS = ((WIDTH, 64), (64, 32), (32, 1))
_LEARNING_RATES = (0.004, 0.003, 0.002, 0.001, 0.0003)
_STEPS, _BATCH = 300, 8
# A bag holds the end of one event, some moments of another, and moments without any.
_ENDING = np.array([-10, -6, -3, -1]) + FRAMES
_SHOWING, _OTHERS = 10, 18
_NOISE = 0.2
_MARGIN = 2.0
_ALARM_COST = 3.0

Network = list[tuple[Any, Any]]
"""Each layer's weights and bias."""


class Scale(NamedTuple):
    mean: Features
    sd: Features

    @classmethod
    def of(cls, features: Features) -> "Scale":
        return cls(features.mean(axis=0), features.std(axis=0) + np.float32(1e-3))

    def apply(self, features: Features) -> Features:
        """Standardise, and compress the tails so that no one feature can take over."""
        return np.arcsinh((features - self.mean) / self.sd)


def logits(network: Network, scaled: Any) -> Any:
    """Takes (..., features) as NumPy or JAX."""
    h = scaled.reshape(-1, WIDTH)
    for weights, bias in network[:-1]:
        h = (h @ weights + bias).clip(0)
    return (h @ network[-1][0] + network[-1][1]).reshape(scaled.shape[:-1])


@dataclass(frozen=True)
class _Bags:
    """Looks its rows up only when a batch is asked for, and adds noise to them."""

    table: Features
    rows: Rows
    noise: Features
    rng: np.random.Generator

    def __getitem__(self, bags: Rows) -> Features:
        rows = self.rows[bags]
        return self.table[rows] + self.noise[self.rng.integers(len(self.noise), size=rows.shape)]


def _loss(network: Network, bags: Any, labels: Any, key: Any) -> Any:
    z = logits(network, bags)
    ending, z, labels = z[:, : len(_ENDING)], z[:, len(_ENDING) :], labels[:, len(_ENDING) :]
    missed = jax.nn.softplus(_MARGIN - ending.max(axis=1)).mean()
    late = jax.nn.softplus(-z).mean(where=labels)
    return missed + late + _ALARM_COST * jax.nn.softplus(z).mean(where=~labels)


def train(events: Features, others: Features, showing: int, seed: Sequence[int]) -> Network:
    """Learn from scaled examples. From frame `showing` on, an event should be recognised."""
    rng = np.random.default_rng(seed)
    network = [(glorot(rng, shape), np.zeros(shape[1], np.float32)) for shape in _LAYERS]
    table = np.concatenate([others, events.reshape(-1, WIDTH)])
    noise = _NOISE * rng.standard_normal((10_000, WIDTH), np.float32)
    count, share = _STEPS * _BATCH, np.ones(len(others))
    for rate in _LEARNING_RATES:
        first, second = len(others) + FRAMES * rng.integers(len(events), size=(2, count, 1))
        rows = np.hstack(
            [
                first + _ENDING,
                second + rng.integers(showing, FRAMES, (count, _SHOWING)),
                rng.choice(len(others), (count, _OTHERS), p=share / share.sum()),
            ]
        )
        bags = _Bags(table, rows, noise, rng), rows >= len(others)
        network = descend(_loss, network, bags, None, Recipe(rate, _BATCH, epochs=1)).parameters
        # Most moments are easy. Draw those that look like an event more often.
        share = 0.2 + expit(logits(network, others).astype(float))
    return network


def export(scale: Scale, networks: Sequence[Network]) -> onnx.ModelProto:
    """From (rows, features) to the mean of the networks' (rows,) logits, and its probability."""
    g = Graph(["rows", WIDTH])
    h = g.op("Asinh", g.op("Div", g.op("Sub", g.input, scale.mean), scale.sd))
    for depth, layers in enumerate(zip(*networks, strict=True)):
        weights, biases = map(np.stack, zip(*layers, strict=True))
        h = g.op("Add", g.op("MatMul", g.op("Relu", h) if depth else h, weights), biases[:, None])
    logit = g.op("ReduceMean", h, axes=[0, 2], keepdims=0)
    return g.model(probability=g.op("Sigmoid", logit), logit=logit)
