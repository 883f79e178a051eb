"""The report on a recorded session."""
