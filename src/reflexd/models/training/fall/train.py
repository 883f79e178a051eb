"""Fitting `fall`: one network for each fold, and a threshold from what each did not see."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from reflexd.core.contract import Contract
from reflexd.core.errors import SettingError
from reflexd.core.fitting import Fitted, Job, Run, require_events
from reflexd.core.modelfile import dump_onnx
from reflexd.core.stream import Array
from reflexd.models.fall.motion import Features
from reflexd.models.fall.stage import FallSettings, imu_columns
from reflexd.models.training.alarms import threshold_for
from reflexd.models.training.fall.examples import FRAMES, Examples, Rows, Trial, draw_examples
from reflexd.models.training.fall.network import Network, Scale, export, logits, train
from reflexd.models.training.fall.report import SCORED_HZ, Trace, explain, scored_hop, validation

LEAST_EVENTS = 8
_FOLDS = 5
_LEAST_PEOPLE = 3
_LEAST_QUIET_S = 20
# Never fire on less than even odds, nor demand more than float32 can tell from certainty.
_LEVELS = (0.0, 12.0)


class _Split(NamedTuple):
    by_person: bool
    size: int
    first: Rows
    """Each trial's fold, or that of its first part."""

    def folds(self, trials: Sequence[Trial], number: int, t: Array) -> Rows:
        parts = np.zeros(len(t), np.intp) if self.by_person else trials[number].blocks(t)
        return (self.first[number] + parts) % self.size

    def of_examples(self, trials: Sequence[Trial], examples: Examples) -> Rows:
        pieces = np.split(examples.t, np.searchsorted(examples.trial, range(1, len(trials))))
        return np.concatenate([self.folds(trials, n, t) for n, t in enumerate(pieces)])


def fit(settings: FallSettings, runs: Sequence[Run], job: Job) -> Fitted:
    columns = imu_columns(settings, runs[0].info)
    require_events(runs, settings.event, LEAST_EVENTS)
    runs = [run for run in runs if len(run.t)]
    trials = [Trial.of(run, settings) for run in runs]
    usable = _usable_events(trials, settings)
    split = _split([run.person for run in runs], usable, trials)

    events, others = draw_examples(trials, job)
    scale = Scale.of(np.concatenate([*events.features[:, ::3], others.features[::3]]))
    seen, unseen = (
        (scale.apply(e.features), split.of_examples(trials, e)) for e in (events, others)
    )
    # A fall shows in the last half second or so; a perturbation, almost from its onset.
    showing = round(FRAMES * (0.55 if settings.window_s[0] < 0 else 0.1))
    job.progress("training networks", 0)
    networks = job.map(partial(_train_without, seen, unseen, showing, job.seed), range(split.size))

    traces = []
    for number in range(len(trials)):
        job.progress("scoring held-out data", number / len(trials))
        traces.append(_held_out(trials, number, split, scale, networks))
    rate = settings.false_alarms_per_hour
    chosen = threshold_for([trace.quiet() for trace in traces], SCORED_HZ, rate)
    threshold = float(expit(np.clip(chosen.level, *_LEVELS)))

    details = {"event": settings.event, "window_s": list(settings.window_s)}
    contract = Contract.of("fall", runs, columns, threshold=threshold, details=details)
    model = dump_onnx(export(scale, networks), contract)
    held_out = "people" if split.by_person else "parts of the recordings"
    level = float(logit(settings.threshold or threshold))
    sections = validation(traces, level, held_out, chosen.extrapolated)
    summary = f"Threshold {threshold:.4f}. {sections[0].text}"
    return Fitted(model, summary, [*sections, explain(model, trials)])


def _usable_events(trials: Sequence[Trial], settings: FallSettings) -> list[int]:
    """How many each trial has. Refuses too few of them, or too little between them."""
    usable = [int(np.isfinite(t.x[t.windows()]).all(axis=(1, 2)).sum()) for t in trials]
    if sum(usable) < LEAST_EVENTS:
        raise SettingError(
            "event",
            f'only {sum(usable)} "{settings.event}" events have sound IMU data throughout their '
            f"window, and at least {LEAST_EVENTS} are needed. Check that the events' times count "
            "from the start of their file, or record more.",
        )
    quiet_s = sum(
        np.sum(t.uneventful(np.arange(len(t.x)) / t.rate_hz) & np.isfinite(t.x).all(axis=1))
        / t.rate_hz
        for t in trials
    )
    if quiet_s < _LEAST_QUIET_S:
        raise SettingError(
            "event",
            f"only {quiet_s:.0f} s lie clear of the events, and at least {_LEAST_QUIET_S} s are "
            "needed. Add recordings of ordinary movement.",
        )
    return usable


def _split(people: Sequence[str], usable: Sequence[int], trials: Sequence[Trial]) -> _Split:
    """Deal out people, or else parts of runs, so that every fold gets events."""
    counts = dict.fromkeys(people, 0)
    for person, count in zip(people, usable, strict=True):
        counts[person] += count
    fallen = sum(count > 0 for count in counts.values())
    if fallen >= _LEAST_PEOPLE:
        order = sorted(counts, key=lambda person: -counts[person])
        return _Split(True, min(_FOLDS, fallen), np.array([order.index(p) for p in people]))
    before = np.cumsum([0] + [len(trial.events) for trial in trials[:-1]])
    return _Split(False, _FOLDS, np.where(usable, before, range(len(trials))))


def _train_without(
    events: tuple[Features, Rows], others: tuple[Features, Rows], showing: int, seed: int, fold: int
) -> Network:
    # Should one fold hold all of a kind, it is better seen than missing.
    kept = [x[folds != fold] if (folds != fold).any() else x for x, folds in (events, others)]
    return train(kept[0], kept[1], showing, (seed, fold))


def _held_out(
    trials: Sequence[Trial], number: int, split: _Split, scale: Scale, networks: Sequence[Network]
) -> Trace:
    trial = trials[number]
    hop = scored_hop(trial)
    t = np.arange(0, len(trial.x), hop) / trial.rate_hz
    folds, scores, start = split.folds(trials, number, t), np.empty(len(t)), 0
    for piece in trial.pieces(hop):
        rows = slice(start, start := start + len(piece))
        for fold in np.unique(folds[rows]):
            own = folds[rows] == fold
            scores[rows][own] = logits(networks[fold], scale.apply(piece[own]))
    return Trace.resampled(trial, t, scores)
