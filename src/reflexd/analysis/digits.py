"""Printing tables of numbers, without the GIL, and faster than NumPy or a JSON encoder."""

import math

import numpy as np
from numpy.typing import NDArray

from reflexd.core.jit import kernel
from reflexd.core.stream import Array

DIGITS = 12
_WIDEST = DIGITS + 9
_TAB, _NEWLINE, _PLUS, _MINUS, _POINT, _ZERO, _E = b"\t\n+-.0e"
_WORDS = np.array([list(b"nan"), list(b"inf")], np.uint8)
_TENS = np.array([10.0**power for power in range(DIGITS + 4)])
_TEN = np.uint64(10)


@kernel("i8(f8[:, ::1], u1[::1])", nogil=True)
def _write(rows: Array, out: NDArray[np.uint8]) -> int:
    """From the last character to the first, as digits come. Returns where the text begins."""
    at = len(out)
    for i in range(len(rows) - 1, -1, -1):
        for c in range(rows.shape[1] - 1, -1, -1):
            at -= 1
            out[at] = _NEWLINE if c == rows.shape[1] - 1 else _TAB
            size = abs(rows[i, c])
            if math.isfinite(size):
                magnitude = math.floor(math.log10(size)) if size else 0
                if not -5 < magnitude < DIGITS:
                    exponent = max(magnitude, -300)
                    size, magnitude = size / math.pow(10.0, exponent), 0
                    for place in range(3):
                        out[at - 1 - place] = _ZERO + abs(exponent) // 10**place % 10
                    at -= 5
                    out[at], out[at + 1] = _E, _MINUS if exponent < 0 else _PLUS
                decimals = DIGITS - 1 - magnitude
                digits = np.uint64(size * _TENS[decimals] + 0.5)
                while decimals and not digits % _TEN:
                    digits, decimals = digits // _TEN, decimals - 1
                written = 0
                while digits or written <= decimals:
                    if written == decimals > 0:
                        at -= 1
                        out[at] = _POINT
                    at, written = at - 1, written + 1
                    out[at], digits = _ZERO + np.uint8(digits % _TEN), digits // _TEN
            else:
                at -= 3
                for letter in range(3):
                    out[at + letter] = _WORDS[int(math.isinf(size)), letter]
            if rows[i, c] < 0:
                at -= 1
                out[at] = _MINUS
    return at


def tabulated(rows: Array) -> memoryview:
    """Lines of tab-separated numbers, to `DIGITS` significant digits."""
    out = np.empty(rows.size * _WIDEST, np.uint8)
    return out[_write(rows, out) :].data
