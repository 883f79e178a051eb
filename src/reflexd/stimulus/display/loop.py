"""The frame loop, apart from whatever draws."""

import math
import statistics
import time
from collections import deque
from dataclasses import replace
from itertools import pairwise
from typing import Protocol

import zmq

from reflexd.core.clock import now
from reflexd.stimulus.display.scene import LOST, STALE_S, Frame, Scene

_UNSYNCED_PERIOD_S = 1 / 60
_MARGIN_S = 0.004
"""Left for the GPU and the compositor between drawing and the refresh."""


class Canvas(Protocol):
    def draw(self, scene: Scene, t: float) -> float:
        """Draw the scene as it should look at `t`, and return the roughness drawn, or NaN."""

    def flip(self) -> None: ...


def refresh_period(canvas: Canvas) -> float | None:
    """The time between refreshes, or None if flips do not wait for one."""

    def interval(pause_s: float) -> float:
        flips = []
        for _ in range(16):
            time.sleep(pause_s)
            canvas.flip()
            flips.append(now())
        return statistics.median(b - a for a, b in pairwise(flips))

    # Only a flip that waits for the refresh absorbs a pause before it.
    period = interval(0)
    absorbed = period > 0.002 and abs(interval(period / 2) - period) < period / 20
    return period if absorbed else None


class FrameLoop:
    """Draws the newest scene once a refresh, and never waits for one to arrive."""

    def __init__(self, canvas: Canvas, scenes: zmq.Socket, period_s: float | None) -> None:
        self.scene = Scene("text")
        self._canvas = canvas
        self._scenes = scenes
        self._synced = period_s is not None
        self.period_s = period_s or _UNSYNCED_PERIOD_S
        self._draw_s: deque[float] = deque([0.0], maxlen=60)
        self._flipped: float | None = None
        self._due = now()

    def frame(self) -> Frame:
        # Reading the scene just before the refresh, and not just after the last one, takes most
        # of a frame off its age.
        time.sleep(max(self._due - now(), 0))
        started = now()
        scene = self._newest()
        roughness = self._canvas.draw(scene, started)
        self._draw_s.append(now() - started)
        self._canvas.flip()
        flipped = now()
        if self._synced:
            self._due = flipped + self.period_s - max(self._draw_s) - _MARGIN_S
        else:
            self._due = max(self._due + self.period_s, started + self.period_s / 2)
        refreshes = round((flipped - (self._flipped or flipped)) / self.period_s)
        self._flipped = flipped
        frame = Frame(flipped, scene.block, scene.kind, missed=max(refreshes - 1, 0))
        if scene.t_sample is None:
            return frame
        return frame._replace(
            t_sample=scene.t_sample,
            t_sent=scene.t_sent,
            age_ms=(flipped - scene.t_sample) * 1000,
            level=scene.level,
            roughness=roughness if scene.kind == "circle" else math.nan,
            reward=int(scene.reward),
        )

    def _newest(self) -> Scene:
        # Draining keeps the newest without CONFLATE, which libzmq supports only in part.
        payload = None
        while self._scenes.poll(0):
            payload = self._scenes.recv()
        if payload:
            self.scene = Scene.decode(payload)
        if self.scene.t_sample is not None and now() - self.scene.t_sent > STALE_S:
            self.scene = replace(LOST, block=self.scene.block)
        return self.scene
