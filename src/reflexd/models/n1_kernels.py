"""The networks of `n1` as compiled kernels.

Woken with cold caches, onnxruntime spends far longer between a graph's small operations than in
them. So a model file also holds its network's weights for one of these kernels. The graph remains
the definition: it is what training scores with, and what runs if a file has no such weights.
"""

import json
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reflexd.core.jit import VECTORISE, kernel
from reflexd.core.modelfile import dump_floats, load_floats
from reflexd.core.stream import Array

Single = NDArray[np.float32]

SHAPES = 2
"""The first views of a matched filter's head are its own time courses."""
CLEAR_POP = 4.0
"""In units of the noise."""


class Weights(NamedTuple):
    kernel: str
    arrays: Mapping[str, Array]


@kernel("f8(f4[:, ::1], f4[:, ::1])", fastmath=VECTORISE)
def _inner(a: Single, b: Single) -> float:
    total = np.float32(0)
    for row in range(a.shape[0]):
        for c in range(a.shape[1]):
            total += a[row, c] * b[row, c]
    return float(total)


@kernel("f8(f4[:, ::1], f4[:, :, ::1], f4[:, :, ::1], f4[::1], f4[:, ::1], f4[:, :, ::1], "
        "f4[::1], f4[:, ::1])", fastmath=VECTORISE)  # fmt: skip
def _matched(
    white: Single,
    heads: Single,
    views: Single,
    leverage: Single,
    eyes: Single,
    pops: Single,
    spread: Single,
    ordinary: Single,
) -> float:
    rows, width = white.shape
    left = np.empty(width, np.float32)
    best, pop = -math.inf, 0.0
    for k in range(len(pops)):
        pop = max(pop, abs(_inner(white, pops[k])))
    for h in range(len(heads)):
        match = np.float32(_inner(white, heads[h]))
        shapes = slow = ocular = 0.0
        for v in range(views.shape[1]):
            left[:] = 0
            for row in range(rows):
                weight = views[h, v, row]
                if weight != 0:
                    for c in range(width):
                        left[c] += weight * (white[row, c] - match * heads[h, row, c])
            energy = np.float32(0)
            for c in range(width):
                energy += leverage[c] * left[c] * left[c]
            if v < SHAPES:
                shapes += float(energy)
                continue
            slow += float(energy)
            for k in range(len(eyes)):
                along = np.float32(0)
                for c in range(width):
                    along += eyes[k, c] * left[c]
                ocular += float(along) ** 2
        worst = max(1.0, shapes / ordinary[h, 0], slow / ordinary[h, 1], ocular / ordinary[h, 2])
        if len(pops) > 0:
            for row in range(rows):
                for c in range(width):
                    spike = white[row, c] - match * heads[h, row, c]
                    worst = max(worst, spike * spike / ordinary[h, 3])
        likelier = max(1.0, pop / max(float(match), CLEAR_POP))
        best = max(best, match / (math.sqrt(worst) * spread[h] * likelier**4))
    return best


@kernel("f4(f4)")
def _elu(value: np.float32) -> np.float32:
    return value if value > 0 else np.exp(value) - np.float32(1)


@kernel("f8(f4[:, ::1], f4[:, :, :, ::1], f4[:, ::1], f4[:, :, ::1], f4[:, ::1], f4[::1])",
        fastmath=VECTORISE)  # fmt: skip
def _cnn(
    window: Single, temporal: Single, biases: Single, spatial: Single, dense: Single, offset: Single
) -> float:
    (rows, inputs), (layers, taps, _, filters) = window.shape, temporal.shape
    # Each filter's activations lie in a line, of all the inputs at each time in turn.
    h = np.empty((filters, rows * inputs), np.float32)
    summed = np.empty_like(h)
    for i in range(rows * inputs):
        h[0, i] = window[i // inputs, i % inputs]
    for layer in range(layers):
        rows -= taps - 1
        for f in range(filters):
            line = summed[f, : rows * inputs]
            line[:] = biases[layer, f]
            for g in range(filters if layer else 1):
                for k in range(taps):
                    weight, source = temporal[layer, k, g, f], h[g, k * inputs :]
                    for i in range(len(line)):
                        line[i] += weight * source[i]
        pool = 1 + layer % 2
        rows //= pool
        for f in range(filters):
            for row in range(rows):
                for c in range(inputs):
                    first = row * pool * inputs + c
                    larger = max(summed[f, first], summed[f, first + (pool - 1) * inputs])
                    h[f, row * inputs + c] = _elu(larger)
    score = float(offset[0])
    for row in range(rows):
        for f in range(filters):
            total = biases[layers, f]
            for c in range(inputs):
                for g in range(filters):
                    total += h[g, row * inputs + c] * spatial[c, g, f]
            score += dense[row, f] * _elu(total)
    return score


_KERNELS = {"matched": _matched, "linear": _inner, "cnn": _cnn}


def _shapes(
    name: str, rows: int, width: int, a: Mapping[str, Single]
) -> dict[str, tuple[int, ...]]:
    """A kernel's arguments in order, with the shapes that keep it within their bounds."""
    if name == "linear":
        return {"weights": (rows, width)}
    if name == "cnn":
        filters = a["biases"].shape[-1]
        return {
            "temporal": (4, 3, filters, filters),
            "biases": (5, filters),
            "spatial": (width, filters, filters),
            "dense": (rows // 4 - 3, filters),
            "offset": (1,),
        }
    heads, pops = len(a["heads"]), len(a["pops"])
    return {
        "heads": (heads, rows, width),
        "views": (heads, a["views"].shape[1], rows),
        "leverage": (width,),
        "eyes": (len(a["eyes"]), width),
        "pops": (pops, rows, width),
        "spread": (heads,),
        "ordinary": (heads, 4 if pops else 3),
    }


def dump_weights(weights: Weights, level: float, spread: float) -> str:
    arrays = {name: (np.shape(array), dump_floats(array)) for name, array in weights.arrays.items()}
    return json.dumps(
        {"kernel": weights.kernel, "arrays": arrays, "level": float(level), "spread": float(spread)}
    )


def bind_weights(text: str, window: Single) -> Callable[[], tuple[float, float]]:
    """A call that gives (probability, detected) for what `window`, (rows, width), then holds."""
    stored = json.loads(text)
    level, spread = float(stored["level"]), float(stored["spread"])
    arrays = {
        name: load_floats(data).reshape(shape) for name, (shape, data) in stored["arrays"].items()
    }
    shapes = _shapes(stored["kernel"], len(window), window.shape[1], arrays)
    if shapes != {name: array.shape for name, array in arrays.items()}:
        raise ValueError("the kernel's weights do not fit the window")
    score = partial(_KERNELS[stored["kernel"]], window, *(arrays[name] for name in shapes))

    def decide() -> tuple[float, float]:
        excess = score() - level
        if not math.isfinite(excess):
            return math.nan, math.nan
        return 0.5 + 0.5 * math.tanh(excess / spread / 2), float(excess >= 0)

    decide()
    return decide
