"""Training and assessing `n1`."""

from collections.abc import Sequence

import numpy as np

from reflexd.core.contract import Contract
from reflexd.core.fitting import Fitted, Job, Run
from reflexd.core.modelfile import dump_onnx
from reflexd.models.n1 import N1Settings
from reflexd.models.training.n1 import linear, matched
from reflexd.models.training.n1.material import Front, choose_channels, gather
from reflexd.models.training.n1.network import export
from reflexd.models.training.n1.validation import Learner, cross_validate

_TRAINED_KEYS = {"event", "method", "false_alarms_per_hour", "within_ms", "epochs"}


def method_of(settings: N1Settings, seed: int) -> tuple[Front, Learner]:
    if settings.method == "linear":
        return linear.FRONT, linear.learn
    return matched.FRONT, matched.learn


def fit(settings: N1Settings, runs: Sequence[Run], job: Job) -> Fitted:
    front, learn = method_of(settings, job.seed)
    picks = choose_channels(settings, runs)
    material = gather(settings, runs, picks, front)
    validation = cross_validate(learn, material, job, "cross-validating")
    threshold = validation.threshold(settings.false_alarms_per_hour)
    job.progress("fitting on all the data", 0)
    network = learn(material)
    delays = validation.delays_s(threshold.level)
    rate_hz = runs[0].info.rate_hz
    step = front.step(rate_hz)
    contract = Contract.of(
        "n1",
        runs,
        picks,
        window=(network.rows + len(network.taps) - 2) * step + 1,
        threshold=0.5,
        details={
            "settings": settings.model_dump(include=_TRAINED_KEYS),
            "sections": front.sections(rate_hz).tolist(),
            "step": step,
            "lags": len(network.taps),
            "delay_s": float(np.nanmedian(delays)) if np.isfinite(delays).any() else 0.0,
        },
    )
    spread = float(np.nanstd(validation.quiet)) or 1.0
    model = dump_onnx(export(network, threshold.level, spread), contract)
    job.progress("fitting on all the data", 1)
    return Fitted(model, f"{np.isfinite(delays).sum()} of {len(delays)} detected {threshold}")
