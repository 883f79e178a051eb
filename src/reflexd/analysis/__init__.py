"""Replay, fitting, scoring and reports."""
