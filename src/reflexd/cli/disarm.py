"""reflexd disarm"""

import argparse

from reflexd.cli._daemon import add_daemon_arguments, control_of

add_arguments = add_daemon_arguments


def run(args: argparse.Namespace) -> None:
    with control_of(args) as control:
        control.disarm()
    print("disarmed")
