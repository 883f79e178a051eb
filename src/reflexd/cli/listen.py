"""reflexd listen"""

import argparse
import itertools
import json
import math
import time

from reflexd.cli._daemon import add_daemon_arguments, control_of
from reflexd.client.wire import Message
from reflexd.core.errors import printable

_DEFAULT_TOPICS = ["trigger.", "detection.", "event"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_daemon_arguments(parser)
    parser.add_argument(
        "--topic",
        action="append",
        metavar="PREFIX",
        help="such as heartbeat or signal.alpha; may be repeated (default: triggers, withheld "
        "detections and events)",
    )
    parser.add_argument("--json", action="store_true", help="one JSON object a line")
    parser.add_argument("--count", type=int, metavar="N", help="stop after this many messages")
    parser.add_argument("--seconds", type=float, default=math.inf, help="stop after this long")


def run(args: argparse.Namespace) -> None:
    with control_of(args) as control:
        subscription = control.subscribe(*args.topic or _DEFAULT_TOPICS)
    deadline = time.monotonic() + args.seconds
    with subscription:
        shown = itertools.count(1)
        while time.monotonic() < deadline:
            if (received := subscription.receive(0.1)) is None:
                continue
            topic, message = received
            if not args.topic and topic.startswith("detection.") and not message["withheld"]:
                continue  # Its trigger has just been shown.
            line = json.dumps({"topic": topic, **message}) if args.json else _line(topic, message)
            print(line, flush=True)
            if next(shown) == args.count:
                return


def _line(topic: str, message: Message) -> str:
    if topic == "event":
        text = f"{message['source']}: {message['kind']}: {message['detail']}"
    elif topic.startswith("signal."):
        text = "  ".join(f"{key} {_number(row[-1])}" for key, row in message["values"].items())
    elif topic == "heartbeat":
        text = f"{message['state']}, {'armed' if message['armed'] else 'disarmed'}"
    else:
        age_ms = (message["t_sent"] - message["t_sample"]) * 1000
        text = f"#{message['seq']}  value {_number(message['value'])}, {age_ms:.2f} ms old"
        text += f", withheld: {message['withheld']}" if message.get("withheld") else ""
    return printable(f"{message['t_sent']:.3f}  {topic}  {text}")


def _number(value: float | None) -> str:
    return "-" if value is None else f"{value:.4g}"
