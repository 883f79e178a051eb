"""Causal removal of artefacts from EEG."""
