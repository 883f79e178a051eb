"""The default method: a matched filter in whitened EEG, which distrusts what it cannot explain.

Several heads each match a longer beginning of the template, so a large potential is detected on
its rising edge and a small one once it is complete. Each head's match is divided by the size of
what the template leaves unexplained. A blink or a pop may resemble the template in part, but it
leaves much, and so cannot score highly however large it is.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from reflexd.core.stream import Array
from reflexd.models.training.graph import Graph
from reflexd.models.training.n1.eyes import ocular_directions
from reflexd.models.training.n1.material import Front, Material
from reflexd.models.training.n1.network import Relevance, graph_for, run_graph
from reflexd.models.training.n1.template import fit_template, fit_whitener

FRONT = Front(highpass=(0.3, 1), lowpass=(30, 2), rate_hz=160)

_SHARES = (0.12, 0.25, 0.4, 0.6, 0.9)
"""Of the template's energy, at which the heads end."""
_LEAST_STRENGTH = 2.5
"""An earlier head that is weaker than this, in units of the noise, would only add alarms."""
_LEAD_S = 0.05
_SLOW_S = 0.037
_SHAPES = 2
_ORDINARY = (0.8, 0.8, 0.8, 0.95)
"""The share of quiet EEG that each kind of misfit leaves unpunished."""


@dataclass(frozen=True)
class Matched:
    taps: Array
    template: Array
    """(span, channels), whitened."""
    heads: Array
    """(heads, white rows, channels). Each has unit norm and ends on the newest row."""
    views: Array
    """(heads, views, white rows): the heads' own time courses, and then moving averages."""
    reach: Array
    """(heads, white rows, 1): 1 on the rows that a head answers for."""
    eyes: Array
    """(channels, directions) in which blinks would show."""
    spread: Array
    """(heads,) of the matches on quiet EEG."""
    ordinary: Array
    """(heads, 4): the misfits of quiet EEG in the heads' shapes, slow waves, eyes and spikes."""

    @property
    def rows(self) -> int:
        return self.heads.shape[1]

    def parts(self, graph: Graph) -> tuple[str, str]:
        """The matches (batch, heads), and the misfits (batch, heads, 4)."""
        op, white, (count, rows, width) = graph.op, graph.input, self.heads.shape
        match = op("MatMul", op("Flatten", white), self.heads.reshape(count, -1).T)
        explained = op("Mul", op("Reshape", match, [0, count, 1, 1]), self.heads)
        left = op("Sub", op("Reshape", white, [0, 1, rows, width]), explained)
        seen = op("MatMul", self.views, left)
        energy = op("MatMul", op("Mul", seen, seen), np.ones(width))
        is_shape = np.arange(self.views.shape[1]) < _SHAPES
        smooth = op("MatMul", energy, np.column_stack([is_shape, ~is_shape]).astype(float))
        ocular = op("MatMul", seen, self.eyes)
        ocular = op("MatMul", op("Mul", ocular, ocular), np.ones(self.eyes.shape[1]))
        ocular = op("MatMul", ocular, (~is_shape).astype(float)[:, None])
        spike = op("ReduceMax", op("Mul", left, left), axes=[3])
        spike = op("ReduceMax", op("Mul", spike, self.reach), axes=[2], keepdims=0)
        return match, op("Concat", smooth, ocular, spike, axis=2)

    def write(self, graph: Graph) -> str:
        op, (match, misfit) = graph.op, self.parts(graph)
        worst = op("ReduceMax", op("Div", misfit, self.ordinary), axes=[2], keepdims=0)
        doubt = op("Mul", op("Sqrt", op("Max", worst, 1.0)), self.spread)
        return op("ReduceMax", op("Div", match, doubt), axes=[1], keepdims=0)

    def relevance(self, material: Material) -> Relevance:
        """The template's energy over time, and the size of the potential that it stands for."""
        energy = gaussian_filter1d(np.sum(self.template**2, axis=1), _SLOW_S / 2 * material.rate_hz)
        potential, unmix = np.zeros_like(self.template), np.linalg.inv(self.taps[0])
        for row, white in enumerate(self.template):
            past = potential[:row][::-1][: len(self.taps) - 1]
            potential[row] = (white - np.tensordot(past, self.taps[1 : len(past) + 1])) @ unmix
        times_s = material.times_s(np.arange(len(energy)))
        return Relevance(times_s, energy, np.abs(potential).max(axis=0))


def learn(material: Material) -> Matched:
    taps = fit_whitener(material)
    template = fit_template(material, taps)
    energy = np.cumsum(np.sum(template**2, axis=1))
    start, *stops = np.searchsorted(energy, energy[-1] * np.array([0.02, *_SHARES])) + 1
    early = {stop for stop in stops if energy[stop - 1] >= _LEAST_STRENGTH**2}
    # A potential too weak for any head needs all that the span holds.
    ends = sorted({*(early or [len(template)]), stops[-1]})
    pieces = [template[start - 1 : stop] for stop in ends]
    return _calibrated(_assemble(material, taps, template, pieces), material)


def _assemble(material: Material, taps: Array, template: Array, pieces: list[Array]) -> Matched:
    lead, slow = material.rows_in(_LEAD_S), material.rows_in(_SLOW_S)
    rows = len(pieces[-1]) + lead
    age = np.arange(rows)[::-1]
    newest = np.arange(0, rows, max(1, slow // 2))[:, None]
    averages = ((age >= newest) & (age < newest + slow)).astype(float)
    heads = np.zeros((len(pieces), rows, template.shape[1]))
    views = np.zeros((len(pieces), _SHAPES + len(averages), rows))
    reach = np.array([age < len(piece) + lead for piece in pieces], dtype=float)
    for k, piece in enumerate(pieces):
        heads[k, -len(piece) :] = piece / np.linalg.norm(piece)
        shapes = np.linalg.svd(piece)[0].T[:_SHAPES]
        views[k, : len(shapes), -len(piece) :] = shapes
        views[k, _SHAPES:] = averages * reach[k]
    eyes = ocular_directions(material.channels, taps, material.rate_hz)
    ones = np.ones((len(pieces), len(_ORDINARY)))
    return Matched(taps, template, heads, views, reach[:, :, None], eyes, ones[:, 0], ones)


def _calibrated(network: Matched, material: Material) -> Matched:
    ends = np.flatnonzero(material.quiet if material.quiet.any() else material.usable)
    graph = graph_for(network)
    match, misfit = network.parts(graph)
    model = graph.model(match=match, misfit=misfit)
    matches, misfits = run_graph(model, network, material, ends[:: -(-len(ends) // 2500)])
    ordinary = [np.quantile(misfits[..., k], share, axis=0) for k, share in enumerate(_ORDINARY)]
    spread = 1.4826 * np.median(np.abs(matches), axis=0)
    return replace(network, spread=spread + 1e-9, ordinary=np.array(ordinary).T + 1e-9)
