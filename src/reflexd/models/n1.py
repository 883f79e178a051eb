"""The `n1` stage: the cortical response to a loss of balance, in a continuous stream."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from reflexd.core.contract import RETRAIN, Contract
from reflexd.core.errors import SettingError, listed
from reflexd.core.fitting import EventDefinition
from reflexd.core.jit import VECTORISE, kernel
from reflexd.core.modelfile import KERNEL_KEY, OnnxModel, load_floats
from reflexd.core.settings import Names
from reflexd.core.stage import Stage, StageNotice
from reflexd.core.stream import Array, Chunk, StreamInfo, empty_chunk
from reflexd.filters.iir import Cascade
from reflexd.models.bad_electrodes import ElectrodeWatch
from reflexd.models.n1_kernels import bind_weights
from reflexd.models.window import DETECTOR_OUTPUTS, DetectorSettings

TAPS_KEY = "reflexd.taps"
"""Where a model's metadata holds the taps, as base64 of little-endian float32."""
ELECTRODES_KEY = "reflexd.electrodes"
"""Where it holds the statistics for an `ElectrodeWatch`, in the same way. Older files lack them."""

_STEP, _NEEDED, _SKIP, _VALID, _NEXT = range(5)
"""Places in the state of a `MixedWindow`: samples to a row, valid rows needed, samples until the
next row, valid rows so far, and the first sample that is still to be taken."""

Single = NDArray[np.float32]

_UNDECIDED = (math.nan, math.nan)

SETTLING_S = 0.2
"""In this time after a start or a gap, the mains notches have rung down."""


class N1Settings(DetectorSettings):
    event: str = "perturbation"
    """The label of the events to learn from."""
    channels: Names | None = None
    """The channels to learn from. If omitted, all EEG and EOG channels that carry a signal."""
    method: Literal["matched", "linear", "cnn"] = "matched"
    """What `train` fits: a matched filter, xDAWN with a linear discriminant, or the
    convolutional network of Ravindran et al. 2020."""
    false_alarms_per_hour: float = Field(4, ge=0.001, le=3600)
    """The rate on held-out training data from which `train` sets the threshold."""
    within_ms: float = Field(400, ge=100, le=1000)
    """How long after the event a detection still counts. The waveform is learned from this span."""
    recipe: Literal["reflexd", "paper"] = "reflexd"
    """For "cnn", how it is trained: in a way that works on raw EEG, or as in the paper, which
    needs cleaned EEG and can take hours."""
    epochs: int | None = Field(None, ge=1, le=10_000)
    """For "cnn", the most epochs to train for. If omitted, 10, or 250 with the paper's recipe."""
    max_bad_share: float = Field(0, ge=0, le=0.25)
    """The share of the model's channels that may be dead, railed or noisy while the others stand in
    for them. Past it, triggers are held. With 0, any fault holds them, and noise is only reported.
    Changing it needs no new training."""

    @model_validator(mode="after")
    def _keys_of_the_network(self) -> Self:
        if self.epochs and self.method != "cnn":
            raise ValueError('epochs applies only to method = "cnn". Remove it')
        if self.recipe == "paper" and self.method != "cnn":
            raise ValueError('recipe applies only to method = "cnn". Remove it')
        return self

    def event_definition(self) -> EventDefinition:
        return EventDefinition.of_label(self.event, (0, self.within_ms / 1000))


class N1(Stage[N1Settings]):
    """Detects the potential that follows an event, in raw EEG.

    Outputs: `probability`, which is 0.5 at the trained threshold, and `detected`.
    """

    Settings = N1Settings
    trainer = "reflexd.training.n1:fit"
    assessor = "reflexd.training.n1:assess"
    contract: Contract

    def __init__(self, settings: N1Settings, info: StreamInfo) -> None:
        super().__init__(settings, info)
        model = OnnxModel(settings.model)
        self.contract = contract = model.contract
        self.uses = contract.bind("n1", info, settings.model)
        details = contract.details
        try:
            self._require_trained_as(details["settings"])
            self._cascade = Cascade(np.array(details["sections"]).reshape(-1, 6), self.uses)
            self.delay_s, step = float(details["delay_s"]), int(details["step"])
            taps = load_taps(model.metadata[TAPS_KEY], details["lags"], len(self.uses))
            rows = len(range(0, contract.window, step)) - len(taps) + 1
            rate_hz = info.rate_hz / step
            settling = round(SETTLING_S * contract.rate_hz / step)
            self._mixed = MixedWindow(taps, rows, step, settling)
            self._watch = None
            if stored := model.metadata.get(ELECTRODES_KEY):
                count, share = len(self.uses), settings.max_bad_share
                statistics = load_floats(stored).reshape(count + 1, count).astype(float)
                spare = int(share * count + 1e-9) if share else None
                names, memory = [info.channels[i] for i in self.uses], rows + len(taps)
                self._watch = ElectrodeWatch(
                    names, statistics, rate_hz, step, memory, settling, spare
                )
            self._decide = _bind(model, self._mixed.window)
        except SettingError:
            raise
        except (LookupError, TypeError, ValueError, ArithmeticError, RuntimeError) as error:
            raise SettingError("model", f"{settings.model} is damaged. {RETRAIN}") from error
        self.output = info.derive(DETECTOR_OUTPUTS, ("", ""), rate_hz)
        self.warmup_s = self._mixed.needed / rate_hz
        self._nothing = empty_chunk(2)
        self._faulty: Sequence[int] = ()

    def _require_trained_as(self, trained: dict[str, object]) -> None:
        """A key that was edited after training would otherwise do nothing, and say nothing."""
        settings = self.settings
        for key, value in trained.items():
            if key in settings.model_fields_set and getattr(settings, key) != value:
                raise SettingError(
                    key,
                    f"{settings.model} was trained with {value!r}, not "
                    f"{getattr(settings, key)!r}. Restore that, or train it again.",
                )
        if settings.channels and set(self.input.indices(settings.channels)) != set(self.uses):
            raise SettingError(
                "channels",
                f"{settings.model} was trained on {listed(self.contract.channels)}. "
                "Restore those, or train it again.",
            )

    def process(self, chunk: Chunk) -> Chunk:
        t, x = chunk.t, self._cascade.process(chunk.x)
        start, count, watch = 0, len(t), self._watch
        times: list[float] = []
        verdicts: list[float] = []
        stop = watch.scan(x, 0) if watch else count
        while start < count:
            if watch and start == stop:
                self._attend(watch, x[stop], t.item(stop), len(times))
                stop = watch.scan(x, stop + 1)
            row, valid, start = self._mixed.advance(x if stop == count else x[:stop], start)
            if row < 0:
                continue
            times.append(t.item(row))
            verdicts += self._decide() if valid and not (watch and watch.blind) else _UNDECIDED
        if not times:
            return self._nothing
        return Chunk(np.array(times), np.array(verdicts).reshape(-1, 2))

    def _attend(self, watch: ElectrodeWatch, sample: Array, t: float, row: int) -> None:
        if (past := watch.revise(sample)) is not None:
            self._mixed.rewrite(past)
        self.notices.extend(StageNotice(kind, detail, t, row) for kind, detail in watch.review())

    def do_without(self, inputs: Sequence[int]) -> bool:
        if not self._watch:
            return False
        faulty = np.isin(self.uses, inputs)
        self._watch.set_faulty(faulty)
        if self._watch.spare:  # A railed stretch would ring in the filter long after it.
            self._cascade.recover([i for i in self._faulty if i not in inputs])
        self._faulty = inputs
        return bool(faulty.sum() <= (self._watch.spare or 0))

    def status_fields(self) -> dict[str, Any]:
        unwatched: dict[str, Any] = {"noisy": None, "replaced": [], "spare_channels": 0}
        return super().status_fields() | (self._watch.status_fields() if self._watch else unwatched)

    def eeg_inputs(self) -> Sequence[int]:
        return self.uses

    def reset(self) -> None:
        self._mixed.reset()
        self._cascade.reset()
        if self._watch:
            self._watch.reset()


def _bind(model: OnnxModel, window: Single) -> Callable[[], Sequence[float]]:
    """A call that gives (probability, detected) for what `window` then holds."""
    model.warm_up(window)
    if weights := model.metadata.get(KERNEL_KEY):
        return bind_weights(weights, window[0])
    verdict = np.zeros((1, 2), np.float32)
    run, answer = model.bind(window, verdict), verdict[0].data

    def decide() -> Sequence[float]:
        run()
        return answer.tolist()

    return decide


def load_taps(text: str, lags: int, channels: int) -> Single:
    return load_floats(text).reshape(lags, channels, -1)


@kernel("void(f4[::1], i8)")
def _shift(values: Single, by: int) -> None:
    for start in range(0, len(values) - by, by):
        older, newer = values[start : start + by], values[start + by : start + 2 * by]
        for i in range(by):
            older[i] = newer[i]


@kernel("i8(f8[:, ::1], i8, f4[:, ::1], f4[::1], f4[::1], i8[::1])", fastmath=VECTORISE)
def _advance(x: Array, start: int, taps: Single, recent: Single, window: Single, s: Any) -> int:
    channels, width, added = x.shape[1], len(taps), -1
    for i in range(start, len(x)):
        if added >= 0 and not s[_SKIP]:
            s[_NEXT] = i
            return added
        row, total = x[i], 0.0
        for c in range(channels):
            total += row[c]
        if not math.isfinite(total):
            if added >= 0:  # The row just added is not to answer for a later sample.
                s[_NEXT] = i
                return added
            s[_VALID] = -1
        if s[_SKIP]:
            s[_SKIP] -= 1
            continue
        s[_SKIP], s[_VALID], added = s[_STEP] - 1, min(s[_VALID] + 1, s[_NEEDED]), i
        _shift(recent, channels)
        _shift(window, width)
        for c in range(channels):
            recent[len(recent) - channels + c] = row[c]
        for k in range(width):
            weights, mixed = taps[k], np.float32(0)
            for j in range(len(recent)):
                mixed += weights[j] * recent[j]
            window[len(window) - width + k] = mixed
    s[_NEXT] = len(x)
    return added


class MixedWindow:
    """What a network sees. Keeps `window`, of shape (1, rows, width), up to date in place.

    Its newest row is the sum over k of `taps[k]` applied to the sample k steps back. Mixing each
    row once, as it arrives, spares the network from doing so for the whole window each time.
    """

    def __init__(self, taps: Single, rows: int, step: int, settling: int) -> None:
        lags, channels, width = taps.shape
        self.window = np.zeros((1, rows, width), np.float32)
        self.needed = settling + lags + rows - 1
        """The rows that must have arrived, with no NaN among them, before the window is valid."""
        self._taps = np.ascontiguousarray(taps[::-1].reshape(-1, width).T)
        self._recent = np.zeros(lags * channels, np.float32)
        self._flat = self.window.reshape(-1)
        self._state = np.array([step, self.needed, 0, 0, 0])
        self._read = self._state.data

    def advance(self, x: Array, start: int) -> tuple[int, bool, int]:
        """Take samples from `start` on, and stop short of a second new row.

        Returns the sample that became a row (or -1), whether the window is valid, and the first
        sample that is still to be taken.
        """
        added = _advance(x, start, self._taps, self._recent, self._flat, self._state)
        return added, self._read[_VALID] == self.needed, self._read[_NEXT]

    def rewrite(self, past: Array) -> None:
        """Become what these rows, of which the last is the newest, would have left behind."""
        size, channels, rows = len(self._recent), past.shape[1], self.window.shape[1]
        flat = past.astype(np.float32).ravel()
        stacked = np.lib.stride_tricks.sliding_window_view(flat, size)[::channels][-rows:]
        self.window[0] = np.ascontiguousarray(stacked) @ self._taps.T
        self._recent[:] = flat[-size:]

    def reset(self) -> None:
        self._state[_SKIP:] = 0
