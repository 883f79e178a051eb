"""Training the ConvNet by the paper's recipe, and writing it as ONNX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.special import log_softmax

from reflexd.core.stream import Array
from reflexd.models.imagery.settings import GRID_SHAPE, ConvNetSettings
from reflexd.models.training.graph import Graph
from reflexd.models.training.imagery import network
from reflexd.models.training.imagery.trials import Labels, Windows

_ADAM = optax.scale_by_adam(b1=0.9, b2=0.9)
_VALIDATION_SHARE = 0.2
_MOMENTUM = 0.9
_SCORED_TOGETHER = 8
_PADS = ([0] * 6, [0, 0, 13, 1, 1, 13], [0, 0, 1, 1, 0, 1])


class ConvNet(NamedTuple):
    grid: Array
    """(channels, 20), scaled so that the training trials have unit spread."""
    layers: network.Layers
    moments: network.Moments
    validation: Labels
    """The trials that chose the checkpoint, and that no gradient saw."""
    history: list[float]
    """Their accuracy after each epoch."""

    @classmethod
    def fit(
        cls,
        x: Windows,
        y: Labels,
        classes: int,
        grid: Array,
        settings: ConvNetSettings,
        seed: int,
        progress: Callable[[float], None],
    ) -> "ConvNet":
        chance, key = np.random.default_rng(seed), jax.random.key(seed)
        training, validation = _split(y, chance)
        grid = grid / (np.median(np.sqrt(np.mean(x[training] ** 2, axis=(1, 2)))) or 1.0)
        cells = _arrange(x, grid)
        weights = (len(y) / classes / np.bincount(y))[y].astype(np.float32)
        layers = network.initial(chance, classes)
        moments = [(layer["shift"], layer["gain"]) for layer in layers]
        state, recipe = (layers, moments, _ADAM.init(layers)), settings.model_dump()
        batch, history = min(settings.batch, len(training)), []
        best, kept = (-1.0, 0.0), state
        for epoch in range(settings.epochs):
            # The last batch is filled up from the first, because a new shape would compile again.
            for rows in np.resize(
                chance.permutation(training), (-(-len(training) // batch), batch)
            ):
                state = _step(state, cells[rows], y[rows], weights[rows], recipe, key)
            scores, truth = _scores(state[0], state[1], cells[validation]), y[validation]
            history.append(float(np.mean(scores.argmax(axis=1) == truth)))
            # So few trials often tie in accuracy, and then the likelihood decides.
            merit = history[-1], log_softmax(scores, axis=1)[np.arange(len(truth)), truth].mean()
            if merit > best:
                best, kept = merit, state
            progress((epoch + 1) / settings.epochs)
        layers, moments = jax.tree.map(np.asarray, kept[:2])
        return cls(grid, layers, moments, validation, history)

    def scores(self, x: Windows) -> Array:
        return _scores(self.layers, self.moments, _arrange(x, self.grid))

    def write(self, g: Graph, length: int) -> str:
        cells = g.op("Transpose", g.op("MatMul", g.input, self.grid), perm=[0, 2, 1])
        h = g.op("Reshape", cells, [-1, 1, *GRID_SHAPE, length])
        parts = zip(self.layers, self.moments, _PADS, network.POOLS, strict=True)
        for layer, moments, pads, pool in parts:
            h = g.op("Conv", h, layer["kernel"].transpose(4, 3, 0, 1, 2), layer["bias"], pads=pads)
            affine = layer["gain"], layer["shift"]
            h = g.op("BatchNormalization", h, *affine, *moments, epsilon=network.EPSILON)
            if max(pool) > 1:
                h = g.op("MaxPool", h, kernel_shape=pool, strides=pool)
            h = g.op("Elu", h)
        return g.op("Flatten", g.op("GlobalAveragePool", h))


def _split(y: Labels, chance: np.random.Generator) -> tuple[Labels, Labels]:
    members = [chance.permutation(np.flatnonzero(y == label)) for label in np.unique(y)]
    held = np.concatenate(
        [rows[: max(1, round(_VALIDATION_SHARE * len(rows)))] for rows in members]
    )
    return np.setdiff1d(np.arange(len(y)), held), held


def _arrange(x: Windows, grid: Array) -> Windows:
    return np.ascontiguousarray((x @ grid).mT, np.float32).reshape(len(x), *GRID_SHAPE, -1)


@jax.jit
def _step(state: Any, x: Any, y: Any, weights: Any, recipe: dict[str, Any], key: Any) -> Any:
    layers, moments, adam = state
    steps = adam.count

    def loss(layers: network.Layers) -> Any:
        drawn = jax.random.fold_in(key, steps)
        scores, seen = network.forward(layers, x, None, recipe["dropout"], drawn)
        error = jnp.mean(weights * optax.softmax_cross_entropy_with_integer_labels(scores, y))
        first = layers[0]["kernel"]
        return error + recipe["l1"] * jnp.abs(first).sum() + recipe["l2"] * (first**2).sum(), seen

    gradient, seen = jax.grad(loss, has_aux=True)(layers)
    direction, adam = _ADAM.update(gradient, adam)
    rate = recipe["learning_rate"] / (1 + recipe["decay"] * steps)
    layers = jax.tree.map(lambda value, change: value - rate * change, layers, direction)
    share = jnp.maximum(1 - _MOMENTUM, 1 / (steps + 1))
    return layers, jax.tree.map(lambda old, new: old + share * (new - old), moments, seen), adam


_forward = jax.jit(network.forward)


def _scores(layers: network.Layers, moments: network.Moments, cells: Windows) -> Array:
    shape = -(-len(cells) // _SCORED_TOGETHER), _SCORED_TOGETHER
    groups = np.resize(np.arange(len(cells)), shape)
    scores = [_forward(layers, cells[rows], moments)[0] for rows in groups]
    return np.concatenate(scores, dtype=float)[: len(cells)]
