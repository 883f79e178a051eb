"""The trained channel's spectrum before, during and after feedback."""

from collections.abc import Sequence

import numpy as np
from scipy.signal import spectrogram

from reflexd.core.figure import figure, png
from reflexd.core.fitting import Section
from reflexd.core.stream import Array
from reflexd.stimulus.report.evidence import Evidence, Ran, rate_of

_WINDOW_S = 2
_HZ = np.arange(1, 45.01, 1 / _WINDOW_S)


def _spectrum(blocks: Sequence[Ran], signal: str) -> Array | None:
    windows = []
    for rhythm in (rhythm for ran in blocks for rhythm in ran.rhythms.get(signal, ())):
        if (raw := rhythm.raw) and len(raw.t) >= (length := round(_WINDOW_S * rate_of(raw))) > 2:
            clean = np.where(np.isnan(rhythm.envelope.x[:, 0]), np.nan, raw.x[:, 0])
            hz, _, power = spectrogram(clean, rate_of(raw), "hann", length, length // 2)
            windows += [np.interp(_HZ, hz, w, right=np.nan) for w in power.T if np.isfinite(w[0])]
    return np.mean(windows, axis=0) if windows else None


def spectra_section(evidence: Evidence) -> Section | None:
    baselines = [ran for ran in evidence.of_kind("baseline") if ran.attempt.complete]
    groups = {f"Before (block {ran.attempt.number})": [ran] for ran in baselines[:1]}
    groups["During feedback"] = feedback = evidence.of_kind("feedback")
    if feedback and baselines and baselines[-1].attempt.number > feedback[0].attempt.number:
        groups[f"After (block {baselines[-1].attempt.number})"] = baselines[-1:]
    spectra = {label: _spectrum(blocks, evidence.signal) for label, blocks in groups.items()}
    found = {label: power for label, power in spectra.items() if power is not None}
    if not found:
        return None
    info = evidence.signals[evidence.signal]
    with figure() as drawn:
        axes = drawn.subplots()
        if info.band_hz:
            axes.axvspan(*info.band_hz, color="0.92")
        for label, power in found.items():
            axes.plot(_HZ, 10 * np.log10(np.maximum(power, 1e-12)), label=label)
        axes.set(xlabel="Frequency, Hz", ylabel=f"Power, dB re 1 {info.unit}²/Hz")
        drawn.legend(loc="outside right upper")
        text = (
            f"What {evidence.signal} reads, averaged over {_WINDOW_S} s windows without "
            "artefacts. The trained band is shaded."
        )
        return Section("Spectra", text, figure=png(drawn), data={"hz": _HZ, "power": found})
