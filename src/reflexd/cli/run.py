"""reflexd run"""

import argparse
import os
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rig", type=Path, metavar="RIG")
    parser.add_argument("--arm", action="store_true", help="send triggers from the start")
    parser.add_argument("--record", type=Path, metavar="DIR", help="write an XDF file there")
    parser.add_argument(
        "--realtime", action="store_true", help="take real-time priority where that is allowed"
    )


def run(args: argparse.Namespace) -> None:
    # Before NumPy loads: a pool of spinning BLAS threads would compete with the sample path.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from reflexd.config.rig import load_rig
    from reflexd.daemon import launch

    launch.run(load_rig(args.rig), args.arm, args.record, args.realtime)
