"""A comparison of envelope methods in words, and as JSON values."""

import json
from collections.abc import Sequence
from typing import Any

from reflexd.analysis.envelopes import CLOSE_ENOUGH, Comparison, Score
from reflexd.analysis.page import REPORT_VERSION
from reflexd.filters.envelope.settings import UNTRAINED


def as_text(comparison: Comparison, delay_ms: float, fit_s: tuple[float, float]) -> str:
    chosen, (low, high) = comparison.recommend(delay_ms), comparison.band_hz
    control = comparison.control[[s is chosen for s in comparison.scores].index(True)]
    phase = f", phase error {chosen.phase_error_deg:.0f}°" if chosen.phase_error_deg else ""
    lines = [
        f"{comparison.name}: {comparison.channel}, {low:g}-{high:g} Hz. Fitted on "
        f"{fit_s[0]:g}-{fit_s[1]:g} s, scored on another {comparison.scored_s:.0f} s.",
        "",
        "Correlation with the true envelope",
        *_table(comparison.scores),
        "",
        f"At {delay_ms:g} ms, use {chosen.method}: r = {chosen.correlation:.3f} "
        f"({control.correlation:.3f} on white noise){phase}.",
        f"It is the simplest method within {CLOSE_ENOUGH} of the best. In an envelope stage:",
        "",
        f"  channels = [{json.dumps(comparison.channel, ensure_ascii=False)}]",
        f"  band_hz = [{low:g}, {high:g}]",
        f"  delay_ms = {delay_ms:g}",
        f'  method = "{chosen.method}"',
    ]
    if chosen.method not in UNTRAINED:
        suffix = "onnx" if chosen.method == "network" else "npz"
        lines.append(f'  model = "envelope.{suffix}"  # reflexd train RIG STAGE FILE writes it')
    return "\n".join(lines)


def _table(scores: Sequence[Score]) -> list[str]:
    delays = sorted({score.delay_ms for score in scores})
    cells = {(s.method, s.delay_ms): f"{s.correlation:.3f}" for s in scores}
    rows = [["Delay, ms", *(f"{delay:g}" for delay in delays)]]
    for method in dict.fromkeys(score.method for score in scores):
        rows.append([method, *(cells.get((method, delay), "-") for delay in delays)])
    return [f"{row[0]:<10}" + "".join(f"{cell:>8}" for cell in row[1:]) for row in rows]


def as_data(comparison: Comparison, delay_ms: float) -> dict[str, Any]:
    return {
        "version": REPORT_VERSION,
        "channel": comparison.channel,
        "band_hz": comparison.band_hz,
        "delay_ms": delay_ms,
        "recommended": comparison.recommend(delay_ms).method,
        "scores": [
            {
                "method": score.method,
                "delay_ms": score.delay_ms,
                "correlation": score.correlation,
                "phase_error_deg": score.phase_error_deg,
                "white_noise_correlation": control.correlation,
            }
            for score, control in zip(comparison.scores, comparison.control, strict=True)
        ],
    }
