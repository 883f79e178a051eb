"""reflexd reload"""

import argparse

from reflexd.cli._daemon import add_daemon_arguments, control_of

add_arguments = add_daemon_arguments

_LOADING_S = 80


def run(args: argparse.Namespace) -> None:
    with control_of(args) as control:
        control.request("ping")  # An absent daemon should not take as long as a large model.
        control.timeout_s = _LOADING_S
        armed = control.request("reload")["armed"]
    print("reloaded, and armed" if armed else "reloaded, and disarmed until `reflexd arm`")
