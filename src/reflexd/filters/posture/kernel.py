"""The sample path of `posture`."""

import numpy as np

from reflexd.core.jit import kernel
from reflexd.core.stream import Array

OUTPUTS = {
    "cop_ap_cm": "cm",
    "cop_ml_cm": "cm",
    "load_n": "N",
    "shear_n": "N",
    "cop_velocity_cm_s": "cm/s",
    "cop_speed_cm_s": "cm/s",
    "boundary_distance_cm": "cm",
    "ttb_s": "s",
    "cop_velocity_median_cm_s": "cm/s",
    "shear_median_n": "N",
    "ttb_median_s": "s",
}
LONGEST_TTB_S = 100.0
_FARTHEST_CM = 500.0
_STEADY = 0.1
_LIGHTEST, _HEAVIEST = 0.8, 1.5
_FIRST_STANCE_S, _STANCE_MEMORY_S = 2.0, 60.0

# Places in `limits`.
RATE, MIN_LOAD, SETTLE, HALF_AP, HALF_ML, FIXED_AP, FIXED_ML = range(7)
# Places in `state`, which starts as zeros. The counts are of samples.
SEEN, FILTERED, STOOD, STEADY_FOR, STEADY_AT, WEIGHT, CENTRE_AP, CENTRE_ML = range(8)
STATE_SIZE = 8


@kernel("UniTuple(f8, 4)(f8[::1], i8[::1], f8[::1], f8[:, :, ::1], f8[:, ::1])")
def _combine(
    sample: Array, picks: Array, zero: Array, weights: Array, places: Array
) -> tuple[float, float, float, float]:
    """All plates as one: COP AP and ML, load and shear. A place is AP, ML and `Plate.ready`."""
    load = shear = lever_ap = lever_ml = 0.0
    for p in range(len(weights)):
        along = force = ap = ml = 0.0
        weighed = False
        for c in range(len(picks)):
            value = sample[picks[c]] - zero[c]
            # A zero weight must not bring in another channel's NaN.
            if weights[p, 0, c]:
                along += weights[p, 0, c] * value
            if weights[p, 2, c]:
                force += weights[p, 2, c] * value
                weighed = True
            if weights[p, 3, c]:
                ap += weights[p, 3, c] * value
            if weights[p, 4, c]:
                ml += weights[p, 4, c] * value
        if not weighed:
            force = 1.0
        if places[p, 2]:
            if weighed and abs(force) < 20 and not np.isfinite(ap + ml):
                continue  # Vendors blank the COP of an empty plate.
            ap, ml = ap * force, ml * force
        sign = -1.0 if force < 0 else 1.0
        load += sign * force
        shear += sign * along
        lever_ap += sign * (ap + places[p, 0] * force)
        lever_ml += sign * (ml + places[p, 1] * force)
    return lever_ap / load, lever_ml / load, load, shear


@kernel("b1(f8, f8, f8, f8[::1], f8[::1])")
def _standing(ap: float, ml: float, load: float, limits: Array, state: Array) -> bool:
    """Whether the person's whole weight is on the plate. Follows that weight and the mean COP."""
    if abs(load - state[STEADY_AT]) > _STEADY * load:
        state[STEADY_AT], state[STEADY_FOR] = load, 0
    state[STEADY_FOR] += 1
    if not (state[STOOD] and _LIGHTEST <= load / state[WEIGHT] <= _HEAVIEST):
        if state[SEEN] and state[STEADY_FOR] < limits[SETTLE]:
            return False
        state[STOOD] = state[FILTERED] = 0
    state[STOOD] += 1
    share = 1 / state[STOOD]
    if state[STOOD] > _FIRST_STANCE_S * limits[RATE]:
        share = 1 / (_STANCE_MEMORY_S * limits[RATE])
    state[WEIGHT] += share * (load - state[WEIGHT])
    state[CENTRE_AP] += share * (ap - state[CENTRE_AP])
    state[CENTRE_ML] += share * (ml - state[CENTRE_ML])
    return True


@kernel("UniTuple(f8, 2)(f8, f8[::1], f8[::1], b1)")
def _smooth(value: float, section: Array, memory: Array, fresh: bool) -> tuple[float, float]:
    """Low-pass, then give the previous sample and its central difference."""
    if fresh:
        memory[:] = value
    result = section[0] * value + section[1] * memory[0] + section[2] * memory[1]
    result -= section[4] * memory[2] + section[5] * memory[3]
    middle, step = memory[2], (result - memory[3]) / 2
    memory[0], memory[1], memory[2], memory[3] = value, memory[0], result, memory[2]
    return middle, step


@kernel("UniTuple(f8, 2)(f8, f8, f8)")
def _approach(position: float, velocity: float, half: float) -> tuple[float, float]:
    """The distance and the time to the boundary that lies ahead."""
    distance = max(half - (position if velocity >= 0 else -position), 0.0)
    if distance >= LONGEST_TTB_S * abs(velocity):
        return distance, LONGEST_TTB_S if distance else 0.0
    return distance, distance / abs(velocity)


@kernel("f8(f8, i8, f8[::1], f8[::1])")
def _median(value: float, count: int, ring: Array, ordered: Array) -> float:
    """The running median, given how many values came before. NaN until the window is full."""
    size = len(ring)
    filled = min(count + 1, size)
    # Bisected here, since np.searchsorted makes numba import SciPy at every start.
    place, above = (count, count) if count < size else (0, size)
    while place < above:
        middle = (place + above) // 2
        if ordered[middle] < ring[count % size]:
            place = middle + 1
        else:
            above = middle
    ring[count % size] = value
    while place > 0 and ordered[place - 1] > value:
        ordered[place] = ordered[place - 1]
        place -= 1
    while place < filled - 1 and ordered[place + 1] < value:
        ordered[place] = ordered[place + 1]
        place += 1
    ordered[place] = value
    return (ordered[(size - 1) // 2] + ordered[size // 2]) / 2 if filled == size else np.nan


@kernel(
    "void(f8[:, ::1], i8[::1], f8[::1], f8[:, :, ::1], f8[:, ::1], f8[::1], f8[::1], f8[::1],"
    " f8[:, ::1], f8[:, :, ::1], f8[:, ::1])"
)
def measure(
    x: Array,
    picks: Array,
    zero: Array,
    weights: Array,
    places: Array,
    section: Array,
    limits: Array,
    state: Array,
    memory: Array,
    windows: Array,
    y: Array,
) -> None:
    """Fill `y` with `OUTPUTS`."""
    for i in range(len(x)):
        row = y[i]
        row[:] = np.nan
        ap, ml, load, shear = _combine(x[i], picks, zero, weights, places)
        if load < limits[MIN_LOAD]:
            state[SEEN] = 1
            state[FILTERED] = state[STOOD] = state[STEADY_FOR] = 0
            continue
        if not (abs(ap) + abs(ml) < _FARTHEST_CM and np.isfinite(shear)):
            state[FILTERED] = 0
            continue
        row[0], row[1], row[2] = ap, ml, load
        standing = _standing(ap, ml, load, limits, state)
        count = int(state[FILTERED])
        state[SEEN], state[FILTERED] = 1, count + 1

        ap, step_ap = _smooth(ap, section, memory[0], count == 0)
        ml, step_ml = _smooth(ml, section, memory[1], count == 0)
        velocity_ap, velocity_ml = step_ap * limits[RATE], step_ml * limits[RATE]
        fixed = not np.isnan(limits[FIXED_AP])
        ap -= limits[FIXED_AP] if fixed else state[CENTRE_AP]
        ml -= limits[FIXED_ML] if fixed else state[CENTRE_ML]
        distance, ttb = _approach(ap, velocity_ap, limits[HALF_AP])
        sideways, sideways_ttb = _approach(ml, velocity_ml, limits[HALF_ML])
        distance, ttb = min(distance, sideways), min(ttb, sideways_ttb)
        velocity_median = _median(abs(velocity_ap), count, windows[0, 0], windows[0, 1])
        shear_median = _median(abs(shear), count, windows[1, 0], windows[1, 1])
        ttb_median = _median(ttb, count, windows[2, 0], windows[2, 1])
        if standing:
            row[3], row[4], row[5] = shear, velocity_ap, np.hypot(velocity_ap, velocity_ml)
            row[6], row[7] = distance, ttb
            row[8], row[9], row[10] = velocity_median, shear_median, ttb_median
