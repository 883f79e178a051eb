"""Protocols, sessions and displays."""
