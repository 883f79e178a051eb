"""The four medians of Goel et al. 2022, from a force plate and an IMU."""

import numpy as np
from numpy.typing import NDArray

from reflexd.core import units
from reflexd.core.errors import SettingError
from reflexd.core.jit import kernel
from reflexd.core.stream import Array, Chunk, StreamInfo
from reflexd.filters.posture import Posture, PostureSettings
from reflexd.filters.posture.kernel import _median

MEDIAN_S = 0.25
FEATURES = {
    "cop_velocity": "COP velocity, cm/s",
    "shear": "Shear, N",
    "ttb": "Time to boundary, s",
    "acceleration": "Head acceleration, m/s²",
}

_FROM_POSTURE = {
    "cop_velocity": "cop_velocity_median_cm_s",
    "shear": "shear_median_n",
    "ttb": "ttb_median_s",
}
_TILT_SPAN_S = 5.0


class SwayFeatures:
    """Those of `FEATURES` that the input allows. It holds a raw plate, or a `posture` stage."""

    def __init__(
        self, info: StreamInfo, foot_length_cm: float | None, acceleration: str | None
    ) -> None:
        self._posture = _posture(info, foot_length_cm)
        measured = self._posture.output if self._posture else info
        self.names = [name for name, output in _FROM_POSTURE.items() if measured.find(output)]
        medians = measured.indices([_FROM_POSTURE[name] for name in self.names], "input")
        self._medians = np.array(medians, np.int64)
        self._cop = measured.index("cop_ap_cm", "input")
        self.uses = list(self._posture.uses if self._posture else medians)
        self.warmup_s = self._posture.warmup_s if self._posture else MEDIAN_S
        self._head = _head(info, acceleration)
        if self._head >= 0:
            self.names.append("acceleration")
            self.uses.append(self._head)
        self._rate = 1 / (_TILT_SPAN_S * info.rate_hz)
        self._state = np.zeros(2)
        self._window = np.zeros((2, max(round(MEDIAN_S * info.rate_hz), 1)))

    def reset(self) -> None:
        self._state.fill(0)
        if self._posture:
            self._posture.reset()

    def write(self, chunk: Chunk, first: int, hop: int, out: NDArray[np.float32]) -> int:
        """Take in `chunk`, and fill `out` for its samples first, first + hop... Count NaN rows."""
        measured = self._posture.process(chunk).x if self._posture else chunk.x
        return _gather(
            measured,
            self._medians,
            chunk.x,
            self._head,
            self._rate,
            self._state,
            self._window,
            first,
            hop,
            out,
        )

    def whole(self, chunk: Chunk) -> tuple[NDArray[np.float32], Array]:
        """The features at every sample of a run, and its forward COP in cm."""
        self.reset()
        cop = (self._posture.process(chunk) if self._posture else chunk).x[:, self._cop]
        self.reset()
        features = np.empty((len(cop), len(self.names)), np.float32)
        self.write(chunk, 0, 1, features)
        return features, cop


def _posture(info: StreamInfo, foot_length_cm: float | None) -> Posture | None:
    if info.find(_FROM_POSTURE["ttb"]):
        if foot_length_cm:
            raise SettingError("foot_length_cm", "the input is a posture stage. Set it there.")
        return None
    settings = PostureSettings(kind="posture", input=(info.name,))
    if foot_length_cm:
        settings = settings.model_copy(update={"foot_length_cm": foot_length_cm})
    try:
        return Posture(settings, info)
    except SettingError as error:
        raise SettingError(
            "input",
            f"needs a force plate. {error.problem[0].upper()}{error.problem[1:]} "
            'Keys for the plate belong to a stage of kind "posture", which can be the input here.',
        ) from None


def _head(info: StreamInfo, name: str | None) -> int:
    """The column of the forward acceleration, or -1."""
    if name:
        return info.index(name, "acceleration")
    if units.ACCELERATION in info.units:
        return info.units.index(units.ACCELERATION)
    return info.index("acc_x", "acceleration") if info.find("acc_x") else -1


@kernel("i8(f8[:, ::1], i8[::1], f8[:, ::1], i8, f8, f8[::1], f8[:, ::1], i8, i8, f4[:, ::1])")
def _gather(
    measured: Array,
    medians: NDArray[np.int64],
    x: Array,
    head: int,
    rate: float,
    state: Array,
    window: Array,
    first: int,
    hop: int,
    out: NDArray[np.float32],
) -> int:
    missing = 0
    for i in range(len(x)):
        acceleration = np.nan
        if head >= 0 and np.isfinite(x[i, head]):
            # The slow mean is the share of gravity that the sensor's tilt puts on this axis.
            count = int(state[0])
            state[0] += 1
            state[1] += max(rate, 1 / state[0]) * (x[i, head] - state[1])
            acceleration = _median(abs(x[i, head] - state[1]), count, window[0], window[1])
        else:
            state[0] = state[1] = 0
        if i >= first and (i - first) % hop == 0:
            row = out[(i - first) // hop]
            for k in range(len(medians)):
                row[k] = measured[i, medians[k]]
            if head >= 0:
                row[len(medians)] = acceleration
            if not np.isfinite(row.sum()):
                row[:] = np.nan
                missing += 1
    return missing
