"""Which channels a cleaning stage takes, and what it keeps of their slow drift."""

from collections.abc import Sequence

import numpy as np
from pydantic import PositiveFloat

from reflexd.core.contract import RETRAIN
from reflexd.core.errors import SettingError, listed
from reflexd.core.settings import Names
from reflexd.core.stage import StageSettings
from reflexd.core.stream import Array, StreamInfo
from reflexd.core.units import MICROVOLT
from reflexd.drivers.simulator.montage import position
from reflexd.filters.sections import butterworth, group_delay_s, require_below_nyquist

MAX_CHANNELS = 512
LARGEST_UV = 1e7
"""Beyond this a sample is garbage, and would stay in a running sum's rounding for ever."""


class CleaningSettings(StageSettings):
    channels: Names | None = None
    """The channels to clean and keep. All EEG and EOG channels, if omitted."""


class HighpassSettings(CleaningSettings):
    highpass_hz: PositiveFloat = 0.5
    """Offsets and drift are taken off first, by a first-order filter."""


def is_eog(name: str) -> bool:
    return "EOG" in name.upper()


def pick(names: Sequence[str] | None, info: StreamInfo, least: int) -> list[int]:
    picks = list(dict.fromkeys(info.indices(names)))
    if names is None:
        voltages = [i for i in picks if info.units[i] == MICROVOLT]
        picks = [
            i
            for i in voltages or [i for i in picks if not info.units[i]]
            if not any(kind in info.channels[i].upper() for kind in ("ECG", "EKG", "EMG"))
        ]
    if not least <= len(picks) <= MAX_CHANNELS:
        raise SettingError(
            "channels",
            f"this stage takes {least} to {MAX_CHANNELS} EEG channels, but has {len(picks)} from "
            f'stream "{info.name}". List them with channels, or leave the stage out.',
        )
    return picks


def highpass(cutoff_hz: float, rate_hz: float) -> tuple[Array, float]:
    """The filter's sections, and its delay at 10 Hz."""
    require_below_nyquist(cutoff_hz, rate_hz, "highpass_hz")
    sections = butterworth(cutoff_hz, None, 1, rate_hz)
    return sections, group_delay_s(sections, min(10, rate_hz / 4), rate_hz)


def positions(names: Sequence[str]) -> Array:
    """(channels, 2): right and front of Cz in 10-10 steps. NaN for a name outside that system."""
    places = np.full((len(names), 2), np.nan)
    for row, name in enumerate(names):
        try:
            places[row] = position(name)
        except ValueError:
            continue
    return places


def require_trained_channels(
    settings: CleaningSettings, info: StreamInfo, trained: Sequence[int]
) -> None:
    if settings.channels and set(info.indices(settings.channels)) != set(trained):
        names = listed(info.channels[i] for i in trained)
        raise SettingError("channels", f"the model was trained on others: {names}. {RETRAIN}")
