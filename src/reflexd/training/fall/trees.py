"""Boosted trees beside the networks. They see an event some tens of milliseconds sooner."""

import json
from collections.abc import Sequence

import numpy as np
import xgboost

from reflexd.core.stream import Array
from reflexd.filters.motion import QUANTITIES, Features
from reflexd.models.trunk_kernels import LEAF
from reflexd.training.onnx_graph import Graph
from reflexd.training.validation import Rows

_BINS, _ROUNDS, _MOST_OTHERS = 32, 100, 50_000
_SETTINGS = {
    "objective": "binary:logistic",
    "max_depth": 5,
    "eta": 0.15,
    "max_bin": _BINS,
    "colsample_bytree": 0.3,
    "subsample": 0.6,
    "min_child_weight": 5,
    "nthread": 1,
}
_FRAMES_BEFORE_ONSET, _SHORTEST_FRAMES, _EVERY = 5, 11, 3
_HORIZONTAL, _TILTING = (QUANTITIES.index(q) for q in ("horizontal acceleration", "tilting speed"))
_NODE = ("treeids", "nodeids", "featureids", "values", "modes", "truenodeids", "falsenodeids")
_LEAF = ("treeids", "nodeids", "ids", "weights")


def _onsets(events: Features) -> Rows:
    """The frame at which each event's trunk becomes, and stays, livelier than it was."""

    def liveliness(features: Features) -> Features:
        return features[..., _HORIZONTAL] + 2.5 * features[..., _TILTING]

    level = 2.5 + 1.2 * liveliness(events[:, :1, 3 * len(QUANTITIES) :])
    gain = np.minimum(liveliness(events), 2 * level) - level
    from_here_on = np.cumsum(gain[:, ::-1], axis=1)[:, ::-1]
    return from_here_on.argmax(axis=1).clip(max=events.shape[1] - _SHORTEST_FRAMES)


def grow(
    events: tuple[Features, Array], others: tuple[Features, Array], showing: int, seed: int
) -> xgboost.Booster:
    """Learn from windows of events and from other moments, each with its weight."""
    (windows, event_weights), (moments, other_weights) = events, others
    frames = np.arange(windows.shape[1])
    # Labelled from a fixed time, the trees would learn the walk that leads up to an event.
    seen = (frames >= showing) & (frames >= _onsets(windows)[:, None] - _FRAMES_BEFORE_ONSET)
    seen &= (frames + np.arange(len(windows))[:, None]) % _EVERY == 0
    kept = np.random.default_rng(seed).permutation(len(moments))[:_MOST_OTHERS]
    x = np.vstack([windows[seen], moments[kept]])
    weights = np.hstack([np.repeat(event_weights, seen.sum(axis=1)), other_weights[kept]])
    y = np.arange(len(x)) < seen.sum()
    table = xgboost.QuantileDMatrix(x, y, weight=weights, max_bin=_BINS, nthread=1)
    return xgboost.train(_SETTINGS | {"seed": seed}, table, _ROUNDS)


def flatten(boosters: Sequence[xgboost.Booster]) -> list[Array]:
    """The trees whose sum is the mean of the boosters' logits.

    A row is a node: its feature or `LEAF`, its value, and the rows below that value and from it on.
    """
    trees, base = [], 0.0
    for booster in boosters:
        learner = json.loads(booster.save_raw("json"))["learner"]
        prior = float(learner["learner_model_param"]["base_score"].strip("[]"))
        base += float(np.log(prior / (1 - prior))) / len(boosters)
        for tree in learner["gradient_booster"]["model"]["trees"]:
            keys = ("split_indices", "split_conditions", "left_children", "right_children")
            nodes = np.array([tree[key] for key in keys], float).T
            nodes[nodes[:, 2] < 0] *= [0, 1 / len(boosters), 0, 0]
            nodes[nodes[:, 2] == 0, 0] = LEAF
            trees.append(nodes)
    return [*trees, np.array([[LEAF, base, 0, 0]])]


def add_to_graph(g: Graph, x: str, boosters: Sequence[xgboost.Booster]) -> str:
    """From the (rows, features) of `x` to the mean of the boosters' (rows,) logits.

    One node holds them all, where a converter would give each its own and only a probability.
    """
    nodes, leaves = [], []
    for number, tree in enumerate(flatten(boosters)):
        for node, (feature, value, left, right) in enumerate(tree.tolist()):
            if feature == LEAF:
                nodes.append((number, node, 0, 0.0, "LEAF", 0, 0))
                leaves.append((number, node, 0, value))
            else:
                fork = (int(feature), value, "BRANCH_LT", int(left), int(right))
                nodes.append((number, node, *fork))
    attributes = {
        f"{prefix}_{key}": list(values)
        for prefix, names, rows in (("nodes", _NODE, nodes), ("target", _LEAF, leaves))
        for key, values in zip(names, zip(*rows, strict=True), strict=True)
    }
    forest = g.op("TreeEnsembleRegressor", x, domain="ai.onnx.ml", n_targets=1, **attributes)
    return g.op("Reshape", forest, [-1])
