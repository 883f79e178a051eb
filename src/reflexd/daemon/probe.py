"""Measuring how a rig's sources deliver: how fast, in what chunks, how old and how noisy.

`reflexd check` and the daemon's start share it.
"""

from array import array
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reflexd.core.channels import BIO, ECG, EMG, EOG
from reflexd.core.clock import now
from reflexd.core.errors import listed
from reflexd.core.stream import Array, Chunk
from reflexd.daemon.quality import SECONDS, Quality, assess
from reflexd.engine import Engine
from reflexd.engine.health import Checks
from reflexd.engine.nodes import Consumer, Faults
from reflexd.engine.source import SourceNode

MEASURE_S = 2.0
"""The least that a source is listened to. Bursty senders repeat their pattern twice a second."""

_KEPT = 8192
_STALL_S = 0.25
"""What arrives this close to the oldest sample of all is taken for the same stall's backlog."""
_POINTS = 2000
_ABSURD_S = 1e6
"""Ages stop here, so that a corrupt timestamp overflows nothing."""

_RATE_TOLERANCE = 0.01
"""A crystal is ten times better. More points to a wrong setting, or to lost samples."""
_STANDARD_ERRORS = 5
_MOST_VALUES = 1 << 21
"""Judging more would hold up the daemon's heartbeat."""
_LEAST_S = 1.0
_LOWEST_RATE_HZ = 20


@dataclass(frozen=True)
class Delivery:
    """A source's usual behaviour. Its one worst stall is left out of all but `worst_ms`."""

    rate_hz: float
    """Samples for each second of this machine's clock."""
    rate_error_hz: float
    """The standard error of that."""
    chunk_samples: int
    age_ms: float
    """The median age of a chunk's newest sample."""
    jitter_ms: float
    """How much that age varies, from its 5th percentile to its 95th."""
    ages_ms: Array
    """Those of evenly picked samples, each of which also waited for the rest of its chunk."""
    worst_ms: float

    @property
    def oldest_ms(self) -> float:
        """The age that 99% of samples stay within."""
        return float(np.quantile(self.ages_ms, 0.99))


class _Arrivals(Consumer):
    """Notes when each chunk has passed through the engine, whose timestamps the budget goes by.

    `feed` runs on the source's thread, and only stores four numbers and the first seconds' chunks.
    """

    def __init__(self) -> None:
        self.last_at = -np.inf
        self.first_samples: list[Array] = []
        self._room = _MOST_VALUES
        self._first_at = np.inf
        self._count = 0
        self._ring = array("d", bytes(8 * 4 * _KEPT))

    def feed(self, chunk: Chunk, faults: Faults) -> None:
        t, ring, i = chunk.t, self._ring, self._count % _KEPT * 4
        ring[i] = self.last_at = now()
        ring[i + 1], ring[i + 2], ring[i + 3] = t.item(0), t.item(-1), len(t)
        if not self._count:
            self._first_at = ring[i]
        self._count += 1
        if self._room > 0 and self.last_at < self._first_at + SECONDS:
            self._room -= chunk.x.size
            self.first_samples.append(chunk.x)

    def drop_samples(self) -> None:
        self._room, self.first_samples = 0, []

    def delivery(
        self, rate_hz: float, window_s: float = np.inf, least_s: float = MEASURE_S
    ) -> Delivery | None:
        """Of the last `window_s`, or None until the source has been heard for `least_s`."""
        if self.last_at - self._first_at < least_s:
            return None
        count = self._count
        # The oldest rows of a full ring are left out, since `feed` may be writing over them.
        order = np.arange(max(count - _KEPT + 64, 0), count) % _KEPT
        rows = np.frombuffer(self._ring).reshape(-1, 4)[order]
        return measure(rows[rows[:, 0] >= rows[-1, 0] - window_s], rate_hz)


def measure(rows: Array, rate_hz: float) -> Delivery | None:
    """Each row is a chunk's time of arrival, first and last timestamp, and number of samples."""
    rows = rows[np.isfinite(rows).all(axis=1)]
    # LSL may hand one chunk over in parts, and the engine cuts it where its health changes.
    apart_s = np.maximum(0.5, rows[:, 3] / 4) / rate_hz
    begins = np.flatnonzero(np.diff(rows[:, 0], prepend=-np.inf) > apart_s)
    if len(begins) < 4:
        return None
    ends = np.append(begins[1:], len(rows)) - 1
    at, sizes = rows[ends, 0], np.add.reduceat(rows[:, 3], begins)
    ages_s = at - np.stack([rows[begins, 1], rows[ends, 2]])
    oldest_ms, newest_ms = ages_s.clip(-_ABSURD_S, _ABSURD_S) * 1000
    worst = oldest_ms.argmax()
    usual = abs(at - at[worst]) > _STALL_S
    if usual.sum() < 3:
        return None
    counts, elapsed_s = sizes.cumsum()[usual], at[usual] - at[0]
    (period_s, _), covariance = np.polyfit(counts, elapsed_s, 1, cov=True)
    chunks, places = _evenly_picked(sizes[usual])
    oldest, newest = oldest_ms[usual][chunks], newest_ms[usual][chunks]
    early, median, late = np.quantile(newest_ms[usual], (0.05, 0.5, 0.95)).tolist()
    return Delivery(
        rate_hz=float(1 / period_s),
        rate_error_hz=float(np.sqrt(covariance[0, 0]) / period_s**2),
        chunk_samples=int(np.median(sizes[usual][chunks])),
        age_ms=median,
        jitter_ms=late - early,
        ages_ms=oldest + places * (newest - oldest),
        worst_ms=float(oldest_ms[worst]),
    )


def _evenly_picked(sizes: Array) -> tuple[NDArray[np.intp], Array]:
    """For samples spread over all chunks: the chunk of each, and its place there from 0 to 1."""
    ends = sizes.cumsum()
    picked = np.linspace(0, ends[-1], _POINTS, endpoint=False).astype(int)
    chunks = ends.searchsorted(picked, "right")
    return chunks, (picked - (ends - sizes)[chunks]) / np.maximum(sizes[chunks] - 1, 1)


class Concern(NamedTuple):
    kind: str
    detail: str


class Probe:
    """Listens to some of an engine's sources.

    A source's thread only takes notes. They are worked out on the thread that asks.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._heard: dict[str, _Arrivals] = {}

    def listen_to(self, sources: Collection[str]) -> None:
        """The others are forgotten, and cost nothing from now on."""
        if set(sources) != self._heard.keys():
            self._heard = {name: self._heard.get(name) or _Arrivals() for name in sources}
            self._engine.watch(self._heard)

    def time_only(self, sources: Collection[str]) -> None:
        """Keep none of these sources' samples, since nobody will ask for their `qualities`."""
        for source in sources:
            self._heard[source].drop_samples()

    def sending(self, source: str) -> bool:
        heard = self._heard.get(source)
        return heard is not None and now() - heard.last_at < MEASURE_S

    def deliveries(
        self, window_s: float = np.inf, least_s: float = MEASURE_S
    ) -> dict[str, Delivery]:
        """Over the last `window_s`, of each source that has been heard for `least_s`."""
        found = {}
        for source, heard in self._heard.items():
            node = self._engine.nodes.get(source)
            if node and (delivery := heard.delivery(node.info.rate_hz, window_s, least_s)):
                found[source] = delivery
        return found

    def qualities(self, source: str) -> list[Quality]:
        """Of the channels that are EEG or are read as EEG, if enough was heard."""
        node = self._engine.nodes[source]
        assert isinstance(node, SourceNode)
        info = node.info
        eeg = [
            i
            for i, kind in enumerate(info.kinds)
            if node.health.checks_of(i) == Checks.VOLTAGE and kind not in (EOG, EMG, ECG, BIO)
        ]
        # A stream that came back with other channels leaves parts of another width.
        parts = [x for x in self._heard[source].first_samples if x.shape[1] == len(info.channels)]
        count = sum(map(len, parts))
        if not eeg or info.rate_hz < _LOWEST_RATE_HZ or count < _LEAST_S * info.rate_hz:
            return []
        with np.errstate(all="ignore"):
            x = np.concatenate(parts)[:, eeg]
            return assess(x, [info.channels[i] for i in eeg], info.rate_hz)

    def concerns(self, source: str, delivery: Delivery) -> Iterator[Concern]:
        """What is amiss, though too mild for the engine to call it a fault."""
        nominal_hz = self._engine.nodes[source].info.rate_hz
        allowed_hz = max(_RATE_TOLERANCE * nominal_hz, _STANDARD_ERRORS * delivery.rate_error_hz)
        if abs(delivery.rate_hz - nominal_hz) > allowed_hz:
            detail = (
                f"samples come at {delivery.rate_hz:.4g} Hz, not {nominal_hz:g} Hz, which shifts "
                "every filter. Correct the sender's rate, or look for lost samples."
            )
            yield Concern("rate_off", detail)
        if noisy := [quality for quality in self.qualities(source) if quality.noisy]:
            detail = (
                f"{listed(quality.channel for quality in noisy)}: noisy, at up to "
                f"{max(quality.eeg_uv for quality in noisy):.0f} µV RMS from 2 to 40 Hz. "
                "Check the contact and the source's units."
            )
            yield Concern("noisy", detail)
