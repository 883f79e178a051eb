"""The 3-D ConvNet of Gatti, Atum and Biurrun Manresa, as their Table 1 gives it, in JAX.

Activations are (trials, rows, columns, maps, samples). Kernels are (rows, columns, samples,
maps in, maps out), and "same" padding puts its odd zero last, both as in Keras.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from reflexd.models.training.descent import dropout, glorot

Layers = list[dict[str, Any]]
"""For each of the three: `kernel`, `bias`, and batch normalisation's `gain` and `shift`."""
Moments = list[tuple[Any, Any]]
"""For each layer, the mean and variance of each map before normalisation."""

POOLS = ((1, 1, 1), (2, 3, 4), (2, 1, 4))
EPSILON = 1e-3


def initial(chance: np.random.Generator, classes: int) -> Layers:
    kernels = [
        chance.normal(0, 0.05, (2, 2, 1, 1, 16)).astype(np.float32),
        glorot(chance, (2, 2, 27, 16, 8)),
        glorot(chance, (2, 1, 3, 8, classes)),
    ]
    zeros = [np.zeros(kernel.shape[-1], np.float32) for kernel in kernels]
    return [
        {"kernel": kernel, "bias": zero, "gain": zero + 1, "shift": zero}
        for kernel, zero in zip(kernels, zeros, strict=True)
    ]


def forward(
    layers: Layers, x: Any, moments: Moments | None = None, rate: Any = 0.0, key: Any = None
) -> tuple[Any, Moments]:
    """(trials, 5, 4, samples) to class scores. Without `moments`, the batch's own are used."""
    h, used = x[:, :, :, None], []
    for number, (layer, convolve) in enumerate(zip(layers, _CONVOLUTIONS, strict=True)):
        h = convolve(h, layer["kernel"]) + layer["bias"][:, None]
        mean, variance = moments[number] if moments else _moments(h)
        used.append((mean, variance))
        scale = layer["gain"] * jax.lax.rsqrt(variance + EPSILON)
        h = h * scale[:, None] + (layer["shift"] - mean * scale)[:, None]
        # ELU rises throughout, so pooling first gives the same result for less work.
        h = jax.nn.elu(_pool(h, POOLS[number]))
        h = dropout(h, rate, None if key is None else jax.random.fold_in(key, number))
    return h.mean(axis=(1, 2, 4)), used


def _moments(h: Any) -> tuple[Any, Any]:
    def mean(values: Any) -> Any:  # XLA is several times slower over all four axes at once.
        return values.mean(axis=4).mean(axis=(0, 1, 2))

    centre = mean(h)
    return centre, mean((h - centre[:, None]) ** 2)


def _spatial(h: Any, kernel: Any) -> Any:
    taps = [(i, j) for i in (0, 1) for j in (0, 1)]
    return sum(h[:, i : i + 4, j : j + 3] * kernel[i, j, 0, 0, :, None] for i, j in taps)


def _spatiotemporal(h: Any, kernel: Any) -> Any:
    """Native 3-D convolution is slow on a CPU. The four spatial taps are folded into the maps,
    and the 1-D convolution that remains is one matrix product at each frequency."""
    trials, rows, columns, _, samples = h.shape
    taps, maps = kernel.shape[2], kernel.shape[4]
    size = next_fast_len(samples + taps - 1, real=True)
    spectrum = jnp.fft.rfft(h, size)
    parts = jnp.moveaxis(jnp.stack([spectrum.real, spectrum.imag]), -1, 0)
    parts = jnp.pad(parts, [(0, 0)] * 3 + [(0, 1), (0, 1), (0, 0)])
    shifted = [parts[..., i : i + rows, j : j + columns, :] for i in (0, 1) for j in (0, 1)]
    folded = jnp.concatenate(shifted, axis=-1).reshape(len(parts), 2 * trials * rows * columns, -1)
    response = jnp.fft.rfft(jnp.moveaxis(kernel, 2, 0)[::-1].reshape(taps, -1, maps), size, axis=0)
    # Real products, because XLA has no fast batched complex one.
    both = folded @ jnp.concatenate([response.real, response.imag], axis=-1)
    both = both.reshape(len(parts), 2, -1, 2, maps)
    product = jax.lax.complex(
        both[:, 0, :, 0] - both[:, 1, :, 1], both[:, 0, :, 1] + both[:, 1, :, 0]
    )
    result = jnp.fft.irfft(jnp.moveaxis(product, 0, -1), size)
    return result[..., taps // 2 : taps // 2 + samples].reshape(trials, rows, columns, maps, -1)


def _classifying(h: Any, kernel: Any) -> Any:
    rows, samples = h.shape[1], h.shape[4]
    padded = jnp.pad(h, [(0, 0), (0, 1), (0, 0), (0, 0), (1, 1)])
    taps = [padded[:, i : i + rows, ..., k : k + samples] for i in (0, 1) for k in (0, 1, 2)]
    weights = kernel.reshape(-1, kernel.shape[-1])
    return jnp.einsum("brcmt,mo->brcot", jnp.concatenate(taps, axis=3), weights)


def _pool(h: Any, size: tuple[int, int, int]) -> Any:
    trials, rows, columns, maps, samples = h.shape
    r, c, t = size
    if size == (1, 1, 1):
        return h
    blocks = h[..., : samples // t * t].reshape(trials, rows // r, r, columns // c, c, maps, -1, t)
    return blocks.max(axis=(2, 4, 7))


_CONVOLUTIONS = (_spatial, _spatiotemporal, _classifying)
