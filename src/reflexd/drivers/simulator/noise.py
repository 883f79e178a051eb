"""Endless noise of a chosen spectrum."""

from collections.abc import Callable

import numpy as np

from reflexd.core.stream import Array


class Noise:
    """Gaussian noise of unit variance, the same however it is taken.

    Blocks of random phase overlap by half under a sine window, whose squares sum to one.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        rate_hz: float,
        columns: int,
        amplitude: Callable[[Array], Array],
        block_s: float = 2.0,
    ) -> None:
        self._rng, self._columns = rng, columns
        self._half = round(block_s * rate_hz / 2)
        size = 2 * self._half
        gains = amplitude(np.fft.rfftfreq(size, 1 / rate_hz)[1:-1].astype(float))
        self._gains = gains * self._half / np.sqrt(np.sum(gains**2))
        self._window = np.sin(np.pi * (np.arange(size) + 0.5) / size)[:, None]
        self._tail = self._block()[self._half :]
        self._ready = np.empty((0, columns))

    def take(self, count: int) -> Array:
        """The next (count, columns) samples."""
        while len(self._ready) < count:
            block = self._block()
            self._ready = np.concatenate([self._ready, self._tail + block[: self._half]])
            self._tail = block[self._half :]
        taken, self._ready = self._ready[:count], self._ready[count:]
        return taken

    def _block(self) -> Array:
        draws = self._rng.standard_normal((self._columns, 2 * len(self._gains)))
        spectrum = np.zeros((self._columns, self._half + 1), complex)
        spectrum[:, 1:-1] = draws.view(complex) * self._gains
        return np.fft.irfft(spectrum).T * self._window


def bump(x: Array, centre: float, width: float) -> Array:
    """A Gaussian of height 1."""
    return np.exp(-0.5 * ((x - centre) / width) ** 2)
