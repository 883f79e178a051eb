"""The bodies of `/live` and `/metrics`."""

import json
import time
import uuid
from collections.abc import Collection

from reflexd.client.wire import Message
from reflexd.monitor.layout import layout
from reflexd.monitor.metrics import exposition
from reflexd.monitor.watch import Watch

_INSTANCE = uuid.uuid4().hex[:8]
"""Tells this monitor's cursors from those of an earlier one, which an open page still holds."""


def metrics(watch: Watch) -> str:
    with watch.lock:
        return exposition(watch.knowledge, time.monotonic())


def live(watch: Watch, cursor: str, streams: Collection[str]) -> str:
    """What is new since the answer that carried `cursor`. Asking keeps `streams` subscribed."""
    revision, serial = _place(cursor)
    with watch.lock:
        known, t = watch.knowledge, time.monotonic()
        status, link = known.status, known.link(t)
        answer: Message = {
            "cursor": f"{_INSTANCE}-{known.revision}-{watch.traces.serial}",
            "link": link,
            "address": watch.address,
            "problem": known.problem,
            "restarts": known.restarts,
            "now": known.daemon_time(t),
            "heartbeat_age_s": known.heartbeat_age_s(t),
            "heartbeat": known.heartbeat if link == "live" else None,
        }
        blocks: list[str] = []
        if status is not None:
            names = {*status["sources"], *status["stages"]}.intersection(streams)
            watch.traces.want(names, t)
            blocks = watch.traces.since(serial, names)
            if revision != known.revision:
                answer["status"], answer["layout"] = status, layout(status)
                answer["detections"], answer["events"] = [*known.detections], [*known.events]
    return f'{json.dumps(answer)[:-1]}, "blocks": [{", ".join(blocks)}]}}'


def _place(cursor: str) -> tuple[int, int]:
    try:
        instance, revision, serial = cursor.split("-")
        return (int(revision), int(serial)) if instance == _INSTANCE else (-1, 0)
    except ValueError:
        return -1, 0
