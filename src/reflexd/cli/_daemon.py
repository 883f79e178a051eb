"""Finding the daemon that a command talks to."""

import argparse
from pathlib import Path

from reflexd.client.control import Control
from reflexd.client.wire import DEFAULT_CONTROL
from reflexd.core.errors import InputError
from reflexd.core.text import read_toml


def add_daemon_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "daemon",
        nargs="?",
        metavar="RIG",
        help=f"the daemon's rig file, or its control endpoint (default {DEFAULT_CONTROL})",
    )


def control_of(args: argparse.Namespace) -> Control:
    return Control(control_endpoint(args.daemon))


def control_endpoint(daemon: str | None) -> str:
    if daemon is None or "://" in daemon:
        return daemon or DEFAULT_CONTROL
    # Only this key is read: a mistake elsewhere in the rig must not stand in the way of a disarm.
    publish = read_toml(Path(daemon))[0].get("publish", {})
    address = publish.get("control", DEFAULT_CONTROL) if isinstance(publish, dict) else None
    if not isinstance(address, str) or address.endswith(":*"):
        raise InputError(f"{daemon} names no fixed control endpoint. Give the endpoint instead.")
    return reachable(address.strip())


def reachable(address: str) -> str:
    """An endpoint that is bound on every interface, as seen from the same machine."""
    return address.replace("://*:", "://127.0.0.1:").replace("://0.0.0.0:", "://127.0.0.1:")
