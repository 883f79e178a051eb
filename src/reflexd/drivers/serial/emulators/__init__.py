"""Devices emulated byte for byte on a pseudo-terminal."""
