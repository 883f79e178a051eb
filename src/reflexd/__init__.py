"""Real-time closed-loop BCI and neurofeedback service."""

__version__ = "0.1.0"
