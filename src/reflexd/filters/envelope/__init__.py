"""The envelope and phase of a rhythm at a chosen delay (Smetanin, Lebedev and Ossadtchi 2018)."""

from reflexd.filters.envelope.design import analytic
from reflexd.filters.envelope.settings import LEAST_BASELINE_S, METHODS, EnvelopeSettings
from reflexd.filters.envelope.stage import Envelope

__all__ = ["LEAST_BASELINE_S", "METHODS", "Envelope", "EnvelopeSettings", "analytic"]
