"""Simulated EEG, and an `n1` stage trained on it."""

from dataclasses import replace
from functools import cache

import numpy as np

from reflexd.core.fitting import Job, Run
from reflexd.core.settings import parse
from reflexd.core.stream import Chunk
from reflexd.drivers.simulator.participant import Participant
from reflexd.drivers.simulator.settings import Simulation
from reflexd.models.n1 import N1, N1Settings


@cache
def simulated(run=0, seconds=90, montage=8, rate_hz=160, **keys):
    keys = {"eog": False, "interval_s": (2.5, 3.5), **keys}
    person = Participant(Simulation(run=run, montage=montage, eeg_rate_hz=rate_hz, **keys), ["eeg"])
    chunks, events = person.advance(seconds)
    return Run(f"run-{run}", "modelled", person.streams["eeg"], *chunks["eeg"], tuple(events))


def settings_in(folder, **keys):
    return parse(N1Settings, {"kind": "n1", "input": "eeg", "model": "n1.onnx", **keys}, folder)


def trained(folder, run, **keys):
    """(stage, fitted)"""
    settings = settings_in(folder, **keys)
    fitted = N1.fit(settings, [run], Job())
    settings.model.write_bytes(fitted.model)
    return N1(settings, run.info), fitted


def output(stage, run, x=None):
    stage.reset()
    return stage.process(Chunk(run.t, (run if x is None else replace(run, x=x)).x))


def score(times, onsets):
    """(the share detected, the median delay in ms, false alarms)"""
    lags = np.asarray(times) - onsets[:, None]
    hits = (lags >= 0) & (lags <= 0.4)
    delays = [lag[hit][0] for lag, hit in zip(lags, hits, strict=True) if hit.any()]
    return len(delays) / len(onsets), 1000 * np.median(delays), int(np.sum(~hits.any(axis=0)))


def performance(stage, run):
    t, x = output(stage, run)
    return score(t[1:][np.diff(x[:, 1]) == 1], run.onsets("perturbation"))


def data_of(sections, key):
    return next(section.data[key] for section in sections if key in section.data)
