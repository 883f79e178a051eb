"""The sample path of `asr`.

A full eigendecomposition would stall one chunk in every few. Instead, each sample advances an
orthogonal iteration by a few vectors, and a round over all of them takes about 16 ms. A burst
dominates the covariance, so its direction converges in a round or two.

With the rejected eigenvectors in A and the baseline's covariance C, ASR's reconstruction is
x - A (Aᵀ C⁻¹ A)⁻¹ Aᵀ C⁻¹ x. Making A orthonormal under C⁻¹ removes the inverse.
"""

import numpy as np

from reflexd.core.jit import VECTORISE, kernel
from reflexd.core.stream import Array
from reflexd.filters.cleaning.channels import LARGEST_UV

# Three sets of rejected directions take turns: one fades out, one fades in, and one is being
# found. The counters hold the size of each, and then the samples since the start.
_SEEN = 3
COUNTERS = 4


@kernel("f8(f8[::1], f8[::1])", fastmath=VECTORISE)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for c in range(len(a)):
        total += a[c] * b[c]
    return total


@kernel("void(f8[::1], f8, f8[::1])", fastmath=VECTORISE)
def _add(target: Array, gain: float, source: Array) -> None:
    for c in range(len(target)):
        target[c] += gain * source[c]


@kernel("void(f8[:, ::1], f8[::1], f8[::1])", fastmath=VECTORISE)
def _product(matrix: Array, vector: Array, result: Array) -> None:
    for r in range(len(result)):
        total = 0.0
        for c in range(len(vector)):
            total += matrix[r, c] * vector[c]
        result[r] = total


@kernel("f8(f8[:, ::1], f8[:, ::1], i8, f8[::1], f8[::1])", fastmath=VECTORISE)
def _iterate(covariance: Array, vectors: Array, j: int, start: Array, work: Array) -> float:
    """Improve eigenvector `j`, and return its eigenvalue."""
    vector = vectors[j]
    _product(covariance, vector if _dot(vector, vector) else start, work)
    before = _dot(work, work)
    for earlier in range(j):
        overlap = 0.0
        for c in range(len(work)):
            overlap += vectors[earlier, c] * work[c]
        for c in range(len(work)):
            work[c] -= overlap * vectors[earlier, c]
    after = _dot(work, work)
    vector[:] = 0.0
    if after <= 1e-20 * before:  # Only rounding is left. The next round starts this one afresh.
        return 0.0
    _add(vector, 1 / np.sqrt(after), work)
    return np.sqrt(after)


@kernel("void(f8[::1], f8[:, ::1], f8[:, :, ::1], i8)", fastmath=VECTORISE)
def _reject(vector: Array, precision: Array, rejected: Array, count: int) -> None:
    """Add a direction to a set, as a pattern and the filter that measures it."""
    pattern, weights = rejected[0, count], rejected[1, count]
    pattern[:] = 0.0
    _add(pattern, 1.0, vector)
    for earlier in range(count):
        _add(pattern, -_dot(rejected[1, earlier], pattern), rejected[0, earlier])
    _product(precision, pattern, weights)
    scale = 1 / _dot(pattern, weights)
    for c in range(len(weights)):
        weights[c] *= scale


@kernel(
    "void(f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], i8, i8, f8[:, ::1],"
    " f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, :, :, ::1], i8[::1])",
    fastmath=VECTORISE,
)
def reconstruct(
    x: Array,
    shaped: Array,
    thresholds: Array,
    precision: Array,
    start: Array,
    stride: int,
    round_size: int,
    window: Array,
    delayed: Array,
    covariance: Array,
    vectors: Array,
    rejected: Array,
    counters: Array,
) -> None:
    """Clean `x` in place. `shaped` is the same signal, weighted for detection."""
    width, tracked = x.shape[1], len(vectors)
    work = np.empty(width)
    for i in range(len(x)):
        row, new = x[i], shaped[i]
        if not _dot(new, new) < LARGEST_UV**2:
            row[:] = np.nan
            counters[:] = 0
            continue
        seen = counters[_SEEN]
        counters[_SEEN] += 1
        if seen == 0:
            covariance[:] = vectors[:] = 0.0

        if seen % stride == 0:
            old = window[seen // stride % len(window)]
            if seen // stride < len(window):
                old[:] = 0.0
            for r in range(width):
                gained, lost = new[r], old[r]
                for c in range(width):
                    covariance[r, c] += gained * new[c] - lost * old[c]
            for c in range(width):
                old[c] = new[c]

        turn, phase = divmod(seen, round_size)
        found = turn % 3
        if phase == 0:
            counters[found] = 0
        for j in range(phase * tracked // round_size, (phase + 1) * tracked // round_size):
            variance = _iterate(covariance, vectors, j, start[j], work) / len(window)
            _product(thresholds, vectors[j], work)
            if variance > _dot(vectors[j], work):
                _reject(vectors[j], precision, rejected[found], counters[found])
                counters[found] += 1

        newest, source = delayed[seen % len(delayed)], delayed[(seen + 1) % len(delayed)]
        for c in range(width):
            newest[c] = row[c]
        if seen + 1 < len(delayed):
            row[:] = np.nan
            continue
        for c in range(width):
            row[c] = source[c]
        fade = 0.5 - 0.5 * np.cos(np.pi * (phase + 1) / round_size)
        for which, share in (((turn + 1) % 3, 1 - fade), ((turn + 2) % 3, fade)):
            for k in range(counters[which]):
                _add(row, -share * _dot(rejected[which, 1, k], source), rejected[which, 0, k])
