"""What one fold learns of one sensor, and the model that is the mean of all such members."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import onnx
import xgboost

from reflexd.core.modelfile import KERNEL_KEY
from reflexd.core.stream import Array
from reflexd.filters.motion import WIDTH, Features
from reflexd.models.trunk_kernels import LEAF, Ensemble, dump_ensemble
from reflexd.training.fall import network, trees
from reflexd.training.fall.dataset import Examples
from reflexd.training.fall.network import Layers, Scale, Weighted
from reflexd.training.fall.recipes import Recipe
from reflexd.training.onnx_graph import Graph

_NETWORKS = 2
_MISHAP_WEIGHT = 0.3
_EARLY_FRAMES = 19
"""The frames of a broad window that lie more than 1.1 s before the mark."""


class Member(NamedTuple):
    sensor: int
    scale: Scale
    """The same for all members of one sensor."""
    networks: Sequence[Layers]
    booster: xgboost.Booster | None = None

    def logits(self, features: Features) -> Array:
        """From the (rows, features) of all sensors."""
        own = _of_sensor(features, self.sensor)
        scaled = self.scale.apply(own)
        by_networks = np.mean([network.logits(n, scaled) for n in self.networks], axis=0)
        if self.booster is None:
            return by_networks
        return (by_networks + self.booster.inplace_predict(own, predict_type="margin")) / 2


def _of_sensor(features: Features, sensor: int) -> Features:
    return np.ascontiguousarray(features[..., sensor * WIDTH : (sensor + 1) * WIDTH])


def scales_of(examples: Examples, recipe: Recipe) -> list[Scale]:
    """One for each sensor."""
    frames = slice(25, None, 6) if recipe.broad else slice(None, None, 3)
    sample = np.concatenate([*examples.events.features[:, frames], examples.others.features[::3]])
    return [Scale.of(own) for own in np.hsplit(sample, sample.shape[1] // WIDTH)]


def train_member(
    examples: Examples, sensor: int, scale: Scale, recipe: Recipe, seed: Sequence[int]
) -> Member:
    windows, others, mishaps = (_of_sensor(rows.features, sensor) for rows in examples)
    near = examples.events.near_fall
    weights = np.where(near, recipe.near_fall, 1.0)
    events, weights = windows[weights > 0], weights[weights > 0]

    ordinary = [(others, 1.0), (mishaps, _MISHAP_WEIGHT)]
    # The trees lose too much of their lead if they are also taught to pass over these.
    borderline = [
        (windows[near, ::3], recipe.near_fall_as_other),
        (events[:, :_EARLY_FRAMES:3], recipe.early_as_other),
    ]
    moments, shares = _stacked([*ordinary, *borderline])
    table = scale.apply(np.concatenate([moments, events.reshape(-1, WIDTH)]))
    firsts = Weighted(np.arange(len(moments), len(table), recipe.frames), weights)
    rest = Weighted(np.arange(len(moments)), shares)
    networks = [network.train(table, firsts, rest, recipe, (*seed, k)) for k in range(_NETWORKS)]
    if recipe.trees_showing is None:
        return Member(sensor, scale, networks)
    booster = trees.grow((events, weights), _stacked(ordinary), recipe.trees_showing, sum(seed))
    return Member(sensor, scale, networks, booster)


def _stacked(kinds: Sequence[tuple[Features, float]]) -> tuple[Features, Array]:
    """The moments of several kinds in one table, and the weight of each row."""
    flat = [(x.reshape(-1, WIDTH), weight) for x, weight in kinds if weight]
    return np.vstack([x for x, _ in flat]), np.hstack([np.full(len(x), w) for x, w in flat])


def export(members: Sequence[Member]) -> onnx.ModelProto:
    """From (rows, features) to the mean of the members' (rows,) logits, and its probability."""
    sensors = 1 + max(member.sensor for member in members)
    groups = [[member for member in members if member.sensor == k] for k in range(sensors)]
    g, parts = Graph(["rows", sensors * WIDTH]), []
    for sensor, own in enumerate(groups):
        x = g.input
        if sensors > 1:
            x = g.op("Slice", x, [sensor * WIDTH], [(sensor + 1) * WIDTH], [1])
        parts.append(network.add_to_graph(g, x, own[0].scale, _networks(own)))
        if boosters := _boosters(own):
            parts.append(trees.add_to_graph(g, x, boosters))
    logit = g.op("Mean", *parts) if len(parts) > 1 else parts[0]
    model = g.model(probability=g.op("Sigmoid", logit), logit=logit)
    model.metadata_props.add(key=KERNEL_KEY, value=dump_ensemble(_for_kernel(groups)))
    return model


def _networks(members: Sequence[Member]) -> list[Layers]:
    return [layers for member in members for layers in member.networks]


def _boosters(members: Sequence[Member]) -> list[xgboost.Booster]:
    return [member.booster for member in members if member.booster is not None]


def _for_kernel(groups: Sequence[Sequence[Member]]) -> Ensemble:
    """From the members of each sensor."""
    first, second, third = (
        np.array([[np.vstack(layers[depth]) for layers in _networks(own)] for own in groups])
        for depth in range(3)
    )
    nodes: list[list[float]] = []
    roots = []
    for sensor, own in enumerate(groups):
        for tree in trees.flatten(boosters) if (boosters := _boosters(own)) else ():
            roots.append(root := len(nodes))
            leaves = tree * [1, 0.5 / len(groups), 0, 0]
            forks = np.add(tree, [sensor * WIDTH, 0, root, root])
            nodes += np.where(tree[:, :1] == LEAF, leaves, forks).tolist()
    scales = np.array([own[0].scale for own in groups])
    return Ensemble(scales, first, second, third, np.reshape(nodes, (-1, 4)), np.array(roots))
