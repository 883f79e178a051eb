"""Detecting a fall before its impact from a body-worn IMU."""

from reflexd.models.fall.stage import Fall, FallSettings

__all__ = ["Fall", "FallSettings"]
