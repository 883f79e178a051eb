"""Figure 5 of Smetanin, Lebedev and Ossadtchi 2018, with the phase error beside it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from reflexd.analysis.envelopes import Comparison, Score
from reflexd.core.figure import figure, png

_STYLES = {
    "rectify": ("#000000", "--"),
    "stft": ("#000000", "-"),
    "cfir": ("#56b4e9", "-"),
    "wcfir": ("#0072b2", "-"),
    "tcfir": ("#009e73", "--"),
    "adaptive": ("#e69f00", ":"),
    "kalman": ("#999999", "-"),
    "wiener": ("#d55e00", "-"),
    "network": ("#cc79a7", ":"),
}


def draw(comparison: Comparison, delay_ms: float) -> bytes:
    low, high = comparison.band_hz
    with figure(9, 5.6) as drawn:
        axes = drawn.subplot_mosaic("ABC;DDD", height_ratios=[3, 2])
        axes["B"].sharey(axes["A"])
        accuracy = "Correlation with the true envelope"
        for key, scores, field, title, label in (
            ("A", comparison.scores, "correlation", "Envelope", accuracy),
            ("B", comparison.control, "correlation", "Control: white noise", ""),
            ("C", comparison.scores, "phase_error_deg", "Phase", "Error, circular SD in degrees"),
        ):
            _curves(axes[key], scores, field)
            axes[key].axvline(delay_ms, color="#bbbbbb", linewidth=0.8, zorder=0)
            axes[key].set(title=title, xlabel="Delay, ms", ylabel=label)
        axes["A"].set_ylim(top=1)
        axes["C"].set_ylim(bottom=0)
        axes["A"].legend(loc="lower right", labelspacing=0.2, fontsize=8)
        _example(axes["D"], comparison, delay_ms)
        drawn.suptitle(f"{comparison.name}: {comparison.channel}, {low:g}-{high:g} Hz")
        return png(drawn)


def _curves(axes: Any, scores: Sequence[Score], field: str) -> None:
    for method, (colour, line) in _STYLES.items():
        own = [s for s in scores if s.method == method and getattr(s, field) is not None]
        if own:
            points = [s.delay_ms for s in own], [getattr(s, field) for s in own]
            axes.plot(*points, line, color=colour, marker=".", markersize=4, label=method)


def _example(axes: Any, comparison: Comparison, delay_ms: float) -> None:
    method = comparison.recommend(delay_ms).method
    t = np.arange(len(comparison.excerpt)) / comparison.rate_hz
    axes.fill_between(t, comparison.excerpt, color="#e3e3e3", label="true, without delay")
    for score in comparison.scores:
        if score.method == method and score.delay_ms in (delay_ms, 200):
            colour = "#d55e00" if score.delay_ms == delay_ms else "#0072b2"
            label = f"{method} at {score.delay_ms:g} ms"
            axes.plot(t, score.excerpt, color=colour, linewidth=1, label=label)
    unit = f", {comparison.unit}" if comparison.unit else ""
    axes.set(xlabel="Time from the first scored sample, s", ylabel=f"Envelope{unit}")
    axes.set(xlim=(0, t[-1]), ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.legend(loc="upper right", ncols=3)
