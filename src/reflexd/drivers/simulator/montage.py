"""Where the electrodes of the 10-10 system lie, seen from above."""

import math
import re
from collections.abc import Sequence

import numpy as np

from reflexd.core.stream import Array, channel_key

# In the order in which a growing cap gains them, so that a small one still shows every effect.
_BY_PRIORITY = """
    Cz P4 FCz C3 C4 Fp1 Fz Pz Fp2 P3 O1 O2 F3 F4 T7 T8 F7 F8 P7 P8 FC1 FC2 C1 C2 CPz CP1 CP2 FC3
    FC4 CP3 CP4 Oz F1 F2 P1 P2 FC5 FC6 C5 C6 CP5 CP6 POz PO3 PO4 AFz AF3 AF4 F5 F6 P5 P6 FT7 FT8
    TP7 TP8 PO7 PO8 AF7 AF8 Fpz Iz T9 T10
"""
ELECTRODES = tuple(_BY_PRIORITY.split())

_ROWS = {"fp": 4, "af": 3, "f": 2, "fc": 1, "ft": 1, "c": 0, "t": 0}
_ROWS |= {"cp": -1, "tp": -1, "p": -2, "po": -3, "o": -4, "i": -5}
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}


def position(name: str) -> tuple[float, float]:
    """(right, front) of Cz, in steps of a tenth of the arc from nasion to inion."""
    key = channel_key(name)
    parts = re.fullmatch(r"([a-z]+?)(z|10|[1-9])", _OLD_NAMES.get(key, key))
    if not parts or parts[1] not in _ROWS:
        raise ValueError(f'"{name}" is not a 10-10 electrode. Use names such as "Cz" or "P4"')
    row = _ROWS[parts[1]]
    if parts[2] == "z":
        return 0.0, float(row)
    number = int(parts[2])
    # A row runs from the midline to its place on the circle through Fpz, T8, Oz and T7.
    share = 1.0 if abs(row) >= 4 else (number + 1) // 2 / 4
    angle = math.radians(18 * row)
    side = -1 if number % 2 else 1
    return side * share * 4 * math.cos(angle), row + share**2 * (4 * math.sin(angle) - row)


def choose(montage: int | Sequence[str]) -> tuple[str, ...]:
    """The given names, or that many electrodes from front to back and left to right."""
    if not isinstance(montage, int):
        return tuple(montage)
    return tuple(sorted(ELECTRODES[:montage], key=_reading_order))


def _reading_order(name: str) -> tuple[int, float]:
    return -_ROWS[name.casefold().rstrip("z0123456789")], position(name)[0]


def spread(places: Array, centre: Sequence[float] | Array, width: float) -> Array:
    """The share of a source under `centre` that reaches each of the (electrodes, 2) places."""
    return np.exp(-0.5 * np.sum((places - centre) ** 2, axis=1) / width**2)
