"""A user's own ONNX model on a sliding window."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from reflexd.core.errors import SettingError, listed
from reflexd.core.modelfile import MissingModel, OnnxModel
from reflexd.core.settings import Names, RelativePath
from reflexd.core.stage import StageSettings
from reflexd.core.stream import Array, StreamInfo, channel_key
from reflexd.models.window import Windowed, samples_in

Layout = Literal["channels_first", "channels_last"]

MAX_WINDOW_VALUES = 1 << 22
MAX_OUTPUTS = 1024

_TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(float16)": np.float16}


class OnnxSettings(StageSettings):
    model: RelativePath
    """An ONNX file with one floating-point input."""
    channels: Names | None = None
    """The channels to feed, in the model's order. All, if omitted."""
    window_ms: float | None = Field(None, gt=0, le=600_000)
    """The span behind one decision. If omitted, the length that the model's input declares."""
    step_ms: float = Field(20, gt=0, le=600_000)
    """The time between decisions, rounded to whole samples."""
    layout: Layout | None = None
    """The order of the window's axes: "channels_first" is (channels, samples) and
    "channels_last" is (samples, channels). If omitted, the one that fits the model's input."""
    scale: float = 1
    """The input is multiplied by this: 1e-6 for a model that takes volts."""
    outputs: Names | None = None
    """A name for each value that the model returns. If omitted, the model's own output names,
    numbered from 1 where an output holds several values."""


class Onnx(Windowed[OnnxSettings]):
    """Runs your own ONNX model on a sliding window. Outputs are the values that it returns."""

    Settings = OnnxSettings

    def __init__(self, settings: OnnxSettings, info: StreamInfo) -> None:
        super().__init__(settings, info)
        self.uses = info.indices(settings.channels)
        try:
            self._model = model = OnnxModel(settings.model)
        except MissingModel as error:
            raise SettingError(
                "model", f"{settings.model} does not exist. Export your model to that path."
            ) from error
        declared = model.session.get_inputs()[0]
        if declared.type not in _TYPES:
            raise SettingError(
                "model", f"{settings.model} takes {declared.type}. Export it with a float input."
            )
        layout, window, shape = self._arrange(declared.shape)
        if window * len(self.uses) > MAX_WINDOW_VALUES:
            raise SettingError(
                "window_ms",
                f"{window} samples of {len(self.uses)} channels exceed the limit of "
                f"{MAX_WINDOW_VALUES} values. Shorten the window, or resample first.",
            )
        self._fed = np.zeros(shape, _TYPES[declared.type])
        first = layout == "channels_first"
        self._as_window = (
            self._fed.reshape(-1, window).T if first else self._fed.reshape(window, -1)
        )
        names = self._name(model.warm_up(self._fed))
        self.slide(window, samples_in(settings.step_ms, info.rate_hz), names)

    def _arrange(self, declared: list[int | str | None]) -> tuple[Layout, int, tuple[int, ...]]:
        """The one way in which the window fits the model's input."""
        settings, channels, rate_hz = self.settings, len(self.uses), self.input.rate_hz
        sizes = [size if isinstance(size, int) and size > 0 else None for size in declared]
        wanted = samples_in(settings.window_ms, rate_hz) if settings.window_ms else None
        layouts: list[Layout] = ["channels_first", "channels_last"]
        fits = [
            (layout, *fit)
            for layout in ([settings.layout] if settings.layout else layouts)
            if (fit := _fit(sizes, layout, channels, wanted))
        ]
        shown = f"{settings.model} takes ({listed(size or 'any' for size in sizes)})"
        if not fits:
            samples = f" and {wanted} samples at {rate_hz:g} Hz" if wanted else ""
            order = f" as {settings.layout}" if settings.layout else ""
            raise SettingError(
                "model",
                f"{shown}, which does not fit {channels} channels{samples}{order}. "
                "Match channels, window_ms and layout to it, or resample first.",
            )
        if not fits[0][1]:
            raise SettingError("window_ms", f"{shown}, so its window is open. Add this key.")
        if len(fits) > 1 and min(channels, fits[0][1]) > 1:
            raise SettingError(
                "layout",
                f'{shown}, which fits either way. Add "channels_first" or "channels_last".',
            )
        return fits[0]

    def _name(self, results: list[object]) -> list[str]:
        settings = self.settings
        own: list[str] = []
        for declared, result in zip(self._model.session.get_outputs(), results, strict=True):
            if not isinstance(result, np.ndarray) or result.dtype.kind not in "fiub":
                raise SettingError(
                    "model",
                    f'output "{declared.name}" of {settings.model} is {declared.type}, and not '
                    "numbers. Export it with numeric labels (and, in skl2onnx, zipmap off).",
                )
            numbered = [
                f"{declared.name}_{i + 1}" for i in range(min(result.size, MAX_OUTPUTS + 1))
            ]
            own += [declared.name] if result.size == 1 else numbered
        if not 0 < len(own) <= MAX_OUTPUTS:
            raise SettingError(
                "model", f"{settings.model} must return from 1 to {MAX_OUTPUTS} values a window."
            )
        names = list(settings.outputs or own)
        if len(names) != len(own):
            raise SettingError(
                "outputs",
                f"found {len(names)} names, but {settings.model} returns {len(own)} values "
                f"({listed(own)}). Give one name for each.",
            )
        if len({channel_key(name) for name in names} - {""}) < len(names):
            raise SettingError("outputs", f"give distinct names, and not: {listed(names)}.")
        return names

    def decide(self, x: Array) -> NDArray[np.generic] | float:
        with np.errstate(over="ignore"):
            self._as_window[...] = x if self.settings.scale == 1 else x * self.settings.scale
        try:
            values = np.concatenate(self._model.run(self._fed), axis=None, dtype=float)
        except Exception:  # A model may fail on some values, and onnxruntime has no narrower base.
            return np.nan
        if len(values) != len(self.output.channels):
            return np.nan
        values[np.isinf(values)] = np.nan
        return values


def _fit(
    sizes: list[int | None], layout: Layout, channels: int, window: int | None
) -> tuple[int, tuple[int, ...]] | None:
    """The window's length (0 if still open) and the input's shape, where the two can agree.

    Axes of size 1, such as a batch or an image plane, may stand anywhere. A single axis takes
    the window flattened.
    """
    batched = len(sizes) > 1 and sizes[0] is None
    # (any, channels) is a batch of single samples, unless a window was asked for.
    if window and len(sizes) == 2 and (whole := _fit_axes(sizes, layout, channels, window)):
        return whole
    return _fit_axes([1, *sizes[1:]] if batched else sizes, layout, channels, window)


def _fit_axes(
    sizes: list[int | None], layout: Layout, channels: int, window: int | None
) -> tuple[int, tuple[int, ...]] | None:
    axes = [i for i, size in enumerate(sizes) if size != 1]
    shape = [size or 0 for size in sizes]
    if len(axes) > 2:
        return None
    if len(axes) == 2:
        across, along = axes if layout == "channels_first" else axes[::-1]
        length = sizes[along] or window or 0
        shape[across], shape[along] = channels, length
        fitting = sizes[across] in (None, channels)
    else:
        flat = sizes[axes[0]] if axes else 1
        length = flat // channels if flat else window or 0
        fitting = not flat or flat == length * channels
        shape = [length * channels if i in axes else 1 for i in range(len(sizes))]
    return (length, tuple(shape)) if fitting and window in (None, length) else None
