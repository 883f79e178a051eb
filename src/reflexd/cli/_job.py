"""The options that say how long work is run."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager

from reflexd.analysis.parallel import spread
from reflexd.cli._progress import progress
from reflexd.core.errors import InputError
from reflexd.core.fitting import Job


def add_job_arguments(parser: argparse.ArgumentParser, jobs: int | None) -> None:
    """`jobs` is the default number of processes, or None for one a core."""
    parser.set_defaults(usual_jobs=jobs)
    group = parser.add_argument_group("effort")
    group.add_argument("--seed", type=int, default=0, help="of whatever is random (default 0)")
    group.add_argument(
        "--repeats", type=int, metavar="N", help="of each randomised validation or shuffle"
    )
    group.add_argument(
        "--search", type=int, metavar="N", help="settings to try, where a stage offers a search"
    )
    group.add_argument(
        "--jobs", type=int, metavar="N", help=f"folds at once (default {jobs or 'one a core'})"
    )
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="run folds on this Dask cluster: tcp://HOST:8786"
    )


@contextmanager
def job_from(args: argparse.Namespace) -> Iterator[Job]:
    for key in ("repeats", "search", "jobs"):
        if (value := getattr(args, key)) is not None and value < 1:
            raise InputError(f"--{key}: expected 1 or more, but got {value}.")
    if args.jobs and args.scheduler:
        raise InputError("--jobs counts local processes, which --scheduler replaces. Give one.")
    with progress() as show:
        job = Job(abs(args.seed), show, search=args.search or 0, repeats=args.repeats)
        with spread(job, args.jobs or args.usual_jobs, args.scheduler) as spread_job:
            yield spread_job
