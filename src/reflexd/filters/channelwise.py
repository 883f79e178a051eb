"""The base of stages that treat each channel alone."""

from collections.abc import Sequence
from typing import TypeVar

from reflexd.core.settings import Names
from reflexd.core.stage import Stage, StageSettings
from reflexd.core.stream import StreamInfo


class ChannelwiseSettings(StageSettings):
    channels: Names | None = None
    """The channels to keep. All, if omitted."""


S = TypeVar("S", bound=ChannelwiseSettings)


class Channelwise(Stage[S]):
    def __init__(self, settings: S, info: StreamInfo) -> None:
        super().__init__(settings, info)
        self.uses = info.indices(settings.channels)
        self.output = info.select(self.uses)

    def depends_on(self, output: int) -> Sequence[int]:
        return [self.uses[output]]
