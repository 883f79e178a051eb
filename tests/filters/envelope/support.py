import numpy as np
from scipy import signal

from reflexd.core.fitting import Job, Run
from reflexd.core.settings import parse
from reflexd.filters.envelope import Envelope
from tests.support.contract import chunk_of, stream


def settings_of(keep=None, **keys):
    table = {"kind": "envelope", "input": "eeg", "channels": keep, **keys}
    return parse(Envelope.Settings, table)


def make(channels=("P4",), rate=500, **keys):
    return Envelope(settings_of(**keys), stream(channels, rate))


def run_of(channels, x, rate):
    return Run("baseline", "someone", stream(channels, rate), *chunk_of(x, rate))


def trained(channels, x, model, rate=500, **keys):
    """Fit to `x` if the method needs it. Returns a function that builds the stage."""
    settings = settings_of(model=model, **keys)
    if settings.needs_model:
        model.write_bytes(Envelope.fit(settings, [run_of(channels, x, rate)], Job()).model)
    return lambda: Envelope(settings, stream(channels, rate))


def rhythm(seconds, rate, peak_hz=10.0, seed=0):
    """A resonance 1 Hz wide, of 10 µV."""
    pole = np.exp((2j * np.pi * peak_hz - np.pi) / rate)
    noise = np.random.default_rng(seed).normal(size=seconds * rate)
    x = signal.lfilter([1], [1, -pole], noise).real
    return 10 * x / x.std()


def eeg(seconds, rate, peak_hz=10.0, gains=(1, 0.6, -0.3)):
    """Modelled EEG: the rhythm in each channel, on a background of its own that falls as 1/f²."""
    noise = np.random.default_rng(1).normal(size=(seconds * rate, len(gains)))
    background = signal.lfilter([1], [1, -np.exp(-2 * np.pi * 2 / rate)], noise, axis=0)
    return np.outer(rhythm(seconds, rate, peak_hz), gains) + 10 * background / background.std()
