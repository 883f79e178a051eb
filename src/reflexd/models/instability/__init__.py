"""Predicting the N1 of a natural loss of balance from a force plate and an IMU."""

from reflexd.models.instability.stage import Instability, InstabilitySettings

__all__ = ["Instability", "InstabilitySettings"]
