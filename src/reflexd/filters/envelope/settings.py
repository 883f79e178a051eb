"""The `envelope` table."""

from typing import Literal

from pydantic import Field, PositiveFloat

from reflexd.core.settings import Band, RelativePath
from reflexd.filters.channelwise import ChannelwiseSettings


class EnvelopeSettings(ChannelwiseSettings):
    band_hz: Band = (8, 12)
    """The rhythm's band."""
    delay_ms: float = Field(0, ge=-1000, le=2000)
    """How far the output lags the rhythm. Negative for a forecast; longer is more accurate."""
    method: Literal["cfir"] = "cfir"
    """The estimator."""
    model: RelativePath | None = None
    """The file that `reflexd train` writes."""
    window_ms: PositiveFloat | None = None
    """How much of the past is read. If omitted, 1000 or twice the delay, whichever is more."""

    @property
    def window_s(self) -> float:
        return (self.window_ms or max(1000, 2 * self.delay_ms)) / 1000
