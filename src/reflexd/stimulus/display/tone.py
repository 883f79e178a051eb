"""The reward tone."""

from typing import Any

import numpy as np

from reflexd.core.errors import InputError, needs_extra

_VOLUME = 0.2
_FADE_S = 0.005
"""A tone that starts or stops at once clicks."""


class Oscillator:
    """A sine that sounds while `hz` is set."""

    def __init__(self, rate_hz: float) -> None:
        self.hz: float | None = None
        self._rate_hz = rate_hz
        self._step = self._phase = self._gain = 0.0

    def fill(self, out: Any, count: int, *_: Any) -> None:
        if hz := self.hz:
            self._step = 2 * np.pi * hz / self._rate_hz
        ticks = np.arange(1, count + 1)
        gain = np.clip(self._gain + ticks * (1 if hz else -1) / (_FADE_S * self._rate_hz), 0, 1)
        phase = self._phase + ticks * self._step
        out[:, 0] = _VOLUME * gain * np.sin(phase)
        self._gain, self._phase = gain[-1], phase[-1] % (2 * np.pi)


def open_tone() -> tuple[Oscillator, Any]:
    """An oscillator, and the running stream that plays it on the default device."""
    try:
        with needs_extra("display", "the tone"):
            import sounddevice
    except OSError as error:
        raise InputError(
            "the tone needs PortAudio. Install it (on Debian: apt install libportaudio2), or "
            "remove tone_hz from the protocol."
        ) from error
    try:
        rate_hz = sounddevice.query_devices(kind="output")["default_samplerate"]
        oscillator = Oscillator(rate_hz)
        stream = sounddevice.OutputStream(
            rate_hz, channels=1, latency="low", callback=oscillator.fill
        )
        stream.start()
    except (sounddevice.PortAudioError, ValueError) as error:
        raise InputError(
            f"there is no sound device for the tone ({error}). Connect speakers or headphones, "
            "or remove tone_hz from the protocol."
        ) from error
    return oscillator, stream
