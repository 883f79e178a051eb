"""Where samples come from, and the recorder."""
