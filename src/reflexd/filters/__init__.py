"""Causal signal-processing stages."""
