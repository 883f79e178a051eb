"""The `envelope` stage."""

from collections.abc import Sequence

from reflexd.core.stage import Stage
from reflexd.core.stream import Chunk, StreamInfo
from reflexd.core.units import RADIAN
from reflexd.filters.envelope.design import Grid, cfir
from reflexd.filters.envelope.fir import Fir
from reflexd.filters.envelope.settings import EnvelopeSettings
from reflexd.filters.sections import require_below_nyquist


class Envelope(Stage[EnvelopeSettings]):
    """The amplitude and phase of a rhythm as they were `delay_ms` ago.

    Outputs: `envelope` and `phase` (0 at a peak) for one channel; `envelope_P4`, `phase_P4` and so
    on for several.
    """

    Settings = EnvelopeSettings

    def __init__(self, settings: EnvelopeSettings, info: StreamInfo) -> None:
        super().__init__(settings, info)
        require_below_nyquist(settings.band_hz[1], info.rate_hz, "band_hz")
        self.uses = info.indices(settings.channels)
        grid = Grid.of(info.rate_hz, settings.band_hz[1], settings.window_s)
        self.delay_s, self.warmup_s = settings.delay_ms / 1000, grid.window_s
        taps = cfir(grid, settings.band_hz, self.delay_s)
        self._estimator = Fir(taps[None], self.uses, grid.stride, polar=True)
        labels = [info.channels[i].removeprefix("EEG ").strip(". ") for i in self.uses]
        suffixes = [f"_{label}" for label in labels] if len(labels) > 1 else [""]
        self.output = info.derive(
            [name + suffix for suffix in suffixes for name in ("envelope", "phase")],
            [unit for i in self.uses for unit in (info.units[i], RADIAN)],
        )

    def process(self, chunk: Chunk) -> Chunk:
        return Chunk(chunk.t, self._estimator.process(chunk.x))

    def reset(self) -> None:
        self._estimator.reset()

    def depends_on(self, output: int) -> Sequence[int]:
        return [self.uses[output // 2]]

    def recover(self, inputs: Sequence[int]) -> None:
        self._estimator.recover(inputs)
