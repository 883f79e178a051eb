"""Giving a stream the rig's labels and the canonical units."""

import re
from dataclasses import replace

import numpy as np

from reflexd.core import units
from reflexd.core.driver import SourceSettings
from reflexd.core.errors import InputError, SettingError
from reflexd.core.stream import MAX_CHANNELS, MAX_RATE_HZ, Array, StreamInfo, channel_key

_ELECTRODE = re.compile(r"(fp|af|f|ft|fc|t|c|tp|cp|p|po|o|i)(z|[1-9]|10)")
_NOT_VOLTAGE = re.compile(
    r"acc|gyr|mag|trig|marker|status|stim|sti ?\d|event|count|batter|valid|time|aux|photo|diode"
)


def conform(settings: SourceSettings, info: StreamInfo) -> tuple[StreamInfo, Array | None]:
    """The stream as stages see it, and the factors that convert its samples, if any do."""
    count = len(info.channels)
    if count > MAX_CHANNELS or not 0 <= info.rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f'stream "{info.name}" has {count} channels at {info.rate_hz:g} Hz, and the limits '
            f"are {MAX_CHANNELS} channels and {MAX_RATE_HZ:g} Hz. Split or decimate it."
        )
    if not info.calibrated:
        info = _overridden(settings, info)
    stated = [
        units.canonical(unit if units.canonical(unit)[0] else _implied(info, label))
        for label, unit in zip(info.channels, info.units, strict=True)
    ]
    factors = np.array([factor for _, factor in stated])
    rails = tuple(np.multiply(info.rails, factors).tolist()) if info.rails else ()
    info = replace(info, units=tuple(unit for unit, _ in stated), rails=rails)
    return info, None if (factors == 1).all() else factors


def _overridden(settings: SourceSettings, info: StreamInfo) -> StreamInfo:
    count = len(info.channels)
    for key, given in (("channels", settings.channels), ("units", settings.units)):
        if isinstance(given, tuple) and len(given) != count:
            raise SettingError(
                key,
                f'lists {len(given)}, but stream "{info.name}" has {count} channels. Give one for '
                "each, in order. To use only some, name them in the stage.",
            )
    info = replace(info, channels=settings.channels or info.channels)
    if isinstance(settings.units, dict):
        by_index = {info.index(label, "units"): unit for label, unit in settings.units.items()}
        return replace(info, units=tuple(by_index.get(i, own) for i, own in enumerate(info.units)))
    if isinstance(settings.units, str):
        return replace(info, units=(settings.units,) * count)
    return replace(info, units=settings.units or info.units)


def _implied(info: StreamInfo, label: str) -> str:
    """EEG that states no unit is taken as µV. If it is not, the scale check says so."""
    key = channel_key(label)
    if info.type.casefold() == "eeg":
        return "" if _NOT_VOLTAGE.search(key) else units.MICROVOLT
    # Fz alone proves nothing: it is also a plate's vertical force.
    electrodes = [name for name in map(channel_key, info.channels) if _ELECTRODE.fullmatch(name)]
    is_eeg = not info.type and any(not name.startswith("f") for name in electrodes)
    return units.MICROVOLT if is_eeg and key in electrodes else ""
