"""The engine that live running, replay, training and evaluation share.

It touches no socket, clock or event loop, and its results do not depend on chunking.
"""

from reflexd.daemon.engine.flow import Detection, Hooks
from reflexd.daemon.engine.graph import Engine

__all__ = ["Detection", "Engine", "Hooks"]
