"""Read reflexd from your own PsychoPy script: a disc that grows with the alpha envelope.

    reflexd init alpha && reflexd run alpha.toml
    python examples/psychopy_feedback.py [SIGNALS_ENDPOINT]

Escape ends it.
"""

import json
import sys
import time

import zmq
from psychopy import event, visual

FULL_SIZE_UV = 20
STALE_S = 0.5

signals = zmq.Context().socket(zmq.SUB)
signals.subscribe("signal.alpha")
signals.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5561")

window = visual.Window((640, 400), color="#303030", units="height", checkTiming=False)
disc = visual.Circle(window, radius=0.45, edges=64, fillColor="#5fd38d")
lost = visual.TextStim(window, "Signal lost", height=0.05, color="#ffab40")
envelope, heard = None, 0.0

while not event.getKeys(["escape"]):
    while signals.poll(0):  # Never wait, and keep only the newest value.
        topic, payload = signals.recv_multipart()
        if topic == b"signal.alpha":  # A subscription is a prefix: it fits signal.alpha2 too.
            envelope, heard = json.loads(payload)["values"]["envelope"][-1], time.monotonic()
    if envelope is None or time.monotonic() - heard > STALE_S:
        lost.draw()
    else:
        disc.radius = 0.45 * min(envelope / FULL_SIZE_UV, 1)
        disc.draw()
    window.flip()

window.close()
