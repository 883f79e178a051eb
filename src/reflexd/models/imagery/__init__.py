"""Decoding imagined movements from EEG."""

from reflexd.models.imagery.settings import LEAST_TRIALS, ImagerySettings
from reflexd.models.imagery.stage import Imagery

__all__ = ["LEAST_TRIALS", "Imagery", "ImagerySettings"]
