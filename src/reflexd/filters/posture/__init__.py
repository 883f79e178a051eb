"""Centre of pressure and time to boundary from force plates."""

from reflexd.filters.posture.stage import Posture, PostureSettings

__all__ = ["Posture", "PostureSettings"]
