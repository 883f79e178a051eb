"""The options that settle what a text table leaves ambiguous."""

import argparse

from reflexd.core.errors import InputError, SettingError
from reflexd.core.recording import TableOptions
from reflexd.core.settings import parse


def add_table_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("text tables", "Needed only where a message asks for one.")
    group.add_argument("--encoding", metavar="NAME", help="of a file that is not UTF-8: cp1252...")
    group.add_argument("--separator", metavar="CHAR", help='between columns, or "tab"')
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help='"." or ","')
    group.add_argument("--rate-hz", type=float, metavar="HZ", help="of a table without times")
    group.add_argument("--time-column", metavar="NAME", help="the header of the time column")
    group.add_argument("--time-unit", choices=["s", "ms", "us"], help="of the time column")


def table_options(args: argparse.Namespace) -> TableOptions:
    """Only the options that were given count as set, so they can be laid over a rig's."""
    given = {key: getattr(args, key) for key in TableOptions.model_fields}
    try:
        return parse(TableOptions, {k: v for k, v in given.items() if v is not None})
    except SettingError as error:
        raise InputError(f"--{error.key.replace('_', '-')}: {error.problem}") from error
