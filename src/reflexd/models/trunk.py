"""What `fall` and `stumble` share: a model that decides on the motion of a trunk-worn IMU."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from pydantic import Field, field_validator

from reflexd.core.contract import RETRAIN
from reflexd.core.errors import SettingError
from reflexd.core.settings import RelativePath
from reflexd.core.stage import StageNotice, StageSettings
from reflexd.core.stream import Chunk, StreamInfo
from reflexd.filters.imu import AXES, imu_columns
from reflexd.filters.loose_sensor import DROPPED, FIRM, FLAPPING
from reflexd.filters.motion import WIDTH, Change, Features, MotionFeatures
from reflexd.models.featured import Featured
from reflexd.models.trunk_kernels import TrunkModel

WARMUP_S = 1.0
_DECISIONS_HZ = 200
_SIGNS = {DROPPED: "was in free fall", FLAPPING: "swings faster than a trunk can"}


class TrunkSettings(StageSettings):
    model: RelativePath
    """The ONNX file that `reflexd train` writes."""
    window_ms: tuple[float, float] | None = None
    channels: tuple[str, ...] | None = None
    false_alarms_per_hour: float
    threshold: float | None = Field(None, gt=0, lt=1)
    """The probability at which `detected` is 1, in place of the trained one."""

    @field_validator("window_ms")
    @classmethod
    def _rises(cls, window: tuple[float, float] | None) -> tuple[float, float] | None:
        if window and not 50 <= window[1] - window[0] <= 3000:
            raise ValueError(f"expected [start, end], 50 to 3000 ms apart, but got {list(window)}")
        return window

    @property
    @abstractmethod
    def labels(self) -> tuple[str, ...]:
        """Of the events to learn from."""

    @property
    @abstractmethod
    def window_s(self) -> tuple[float, float]:
        """When, from an event, to detect it."""

    def columns(self, info: StreamInfo) -> list[int]:
        """Where each sensor's three accelerations and three angular rates are."""
        return imu_columns(self.channels, info)

    def model_extension(self) -> str:
        return ".onnx"


S = TypeVar("S", bound=TrunkSettings)


class _Sensors:
    """The features of each sensor side by side, and notices of how the sensors fare."""

    def __init__(self, columns: list[int], info: StreamInfo, notices: list[StageNotice]) -> None:
        groups = [columns[k : k + AXES] for k in range(0, len(columns), AXES)]
        self.each = [MotionFeatures(own, info.rate_hz, k * WIDTH) for k, own in enumerate(groups)]
        several = len(groups) > 1
        self._names = [f' with "{info.channels[own[0]]}"' * several for own in groups]
        self._notices = notices
        self._loose: set[int] = set()

    def reset(self) -> None:
        for sensor in self.each:
            sensor.reset()

    def write(self, chunk: Chunk, first: int, hop: int, out: Features) -> int:
        missing, changed = 0, False
        for sensor in self.each:
            missing += sensor.write(chunk, first, hop, out)
            if sensor.log[0, 0]:
                changed = True
        if changed:
            changes = [(c, k) for k, sensor in enumerate(self.each) for c in sensor.take_changes()]
            for change, number in sorted(changes, key=lambda pair: pair[0].sample):
                if said := self._worded(change, number):
                    row = max(0, -((first - change.sample) // hop))
                    self._notices.append(StageNotice(*said, chunk.t.item(change.sample), row))
        return missing

    def _worded(self, change: Change, number: int) -> tuple[str, str] | None:
        name = self._names[number]
        if change.verdict is None:
            axes = ", ".join(str(round(value)) for value in np.degrees(change.offset))
            size = np.degrees(np.linalg.norm(change.offset))
            return "gyro_offset", (
                f"the gyroscope{name} has an offset of {size:.0f} deg/s (x, y, z: {axes}), "
                "which is now removed."
            )
        if change.verdict != FIRM:
            self._loose.add(number)
            return "loose", (
                f"the sensor{name} {_SIGNS[change.verdict]}, so it has probably come loose. "
                "Triggers are held. Fasten it to the trunk, and have the wearer stand still."
            )
        self._loose.discard(number)
        return None if self._loose else ("recovered", "the sensor sits firmly again.")


class TrunkDetector(Featured[S]):
    kind: ClassVar[str]
    any_stream = True
    warmup_s = WARMUP_S

    def __init__(self, settings: S, info: StreamInfo) -> None:
        super().__init__(settings, info)
        self.uses = columns = settings.columns(info)
        model = TrunkModel(settings.model)
        # Neither the channels' names nor the rate are part of the features.
        replace(model.contract, channels=()).bind(self.kind, info, settings.model, any_rate=True)
        if len(model.contract.channels) != len(columns):
            raise SettingError(
                "model",
                f"{settings.model} is for {len(model.contract.channels) // AXES} IMU(s), and the "
                f"stage reads {len(columns) // AXES}. {RETRAIN}",
            )
        self._sensors = _Sensors(columns, info, self.notices)
        width = WIDTH * len(self._sensors.each)
        self.watch(self._sensors, width, model, settings.threshold, _DECISIONS_HZ)

    def status_fields(self) -> dict[str, Any]:
        sensors = self._sensors.each
        known = [offset for sensor in sensors if (offset := sensor.offset) is not None]
        offsets = np.degrees(known).round(1).ravel().tolist()
        return {
            **super().status_fields(),
            "gyro_offset_deg_s": offsets if len(known) == len(sensors) else None,
            "loose": any(sensor.loose for sensor in sensors),
        }
