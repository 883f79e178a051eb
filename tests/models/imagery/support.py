"""Simulated runs, and stages trained on them."""

from functools import cache

import numpy as np

from reflexd.core.fitting import Job, Run
from reflexd.core.settings import parse
from reflexd.core.stream import Chunk
from reflexd.drivers.simulator.participant import CUE_INTERVAL_S, Participant
from reflexd.drivers.simulator.settings import Simulation
from reflexd.models.imagery import Imagery, ImagerySettings

GRASPS = ("low_fast", "low_slow", "high_fast", "high_slow")
HANDS = ("left", "right")


@cache
def simulated(classes, trials, run=0, rate_hz=128, montage=32):
    simulation = Simulation(
        run=run, imagery=classes, perturbations=False, eeg_rate_hz=rate_hz, montage=montage
    )
    participant = Participant(simulation, ["eeg"])
    chunks, events = participant.advance(CUE_INTERVAL_S * trials + 1)
    return Run(f"run{run}", "sim", participant.streams["eeg"], *chunks["eeg"], tuple(events))


def settings_for(classes, folder, **keys):
    """Hands are decoded after their cue and grasps before it. The ConvNet is trained briefly."""
    table = {"kind": "imagery", "input": "eeg", "model": "model.onnx", "classes": classes}
    if set(classes) == set(HANDS):
        table["window_ms"] = (500, 3500)
    return parse(ImagerySettings, {**table, "convnet": {"epochs": 12}, **keys}, folder)


def trained(settings, *runs):
    fitted = Imagery.fit(settings, runs, Job())
    settings.model.write_bytes(fitted.model)
    return fitted


def section(sections, title):
    (found,) = (s for s in sections if s.title == title)
    return found


def pulses(output):
    """The rows at which cued decisions begin."""
    active = output.x.any(axis=1)
    return np.flatnonzero(active & ~np.roll(active, 1))


def cued(settings, run):
    """The times and the outputs of the stage's decisions, with every marker known ahead."""
    stage = Imagery(settings.model_copy(update={"cue": settings.classes}), run.info)
    for event in run.events:
        stage.on_marker(event)
    output = stage.process(Chunk(run.t, run.x))
    return output.t[pulses(output)], output.x[pulses(output)]


def accuracy(settings, run):
    truth = [settings.classes.index(event.label) for event in run.events]
    return np.mean(cued(settings, run)[1][:, : len(settings.classes)].argmax(axis=1) == truth)
