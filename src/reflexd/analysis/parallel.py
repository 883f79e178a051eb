"""Running a job's folds in other processes through joblib, here or on a Dask cluster."""

import importlib.util
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from reflexd.core.errors import InputError, needs_extra
from reflexd.core.fitting import Job

CONNECT_S = 10
WORKERS_S = 120
"""A cluster behind a batch queue may take a while to get its first worker."""


@contextmanager
def spread(job: Job, jobs: int | None = None, scheduler: str | None = None) -> Iterator[Job]:
    """The job, with a `map` that uses `jobs` processes (None: one a core) or a cluster."""
    if scheduler:
        with _cluster(scheduler, job) as client:
            yield _Pool(job, -1, client).job
    elif jobs == 1 or (jobs is None and not importlib.util.find_spec("joblib")):
        yield job
    else:
        with needs_extra("train", "--jobs"):
            import joblib
        count = jobs or joblib.cpu_count()
        yield job if count == 1 else _Pool(job, count).job


class _Pool:
    """Counts finished items under the task that was last announced."""

    def __init__(self, job: Job, jobs: int, client: Any = None) -> None:
        self._show, self._jobs, self._client = job.progress, jobs, client
        self._task = "working"
        self.job = replace(job, progress=self._announce, map=self._map)

    def _announce(self, task: str, fraction: float) -> None:
        self._task = task
        self._show(task, fraction)

    def _map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        import joblib

        if len(items) < 2:
            return [function(item) for item in items]
        # Memory-mapped arguments would be read-only, which compiled kernels refuse.
        options: dict[str, Any] = {"backend": "loky", "max_nbytes": None}
        if self._client:
            options = {"backend": "dask", "client": self._client}
        calls = (joblib.delayed(_Call(function, n, item))() for n, item in enumerate(items))
        results: dict[int, Any] = {}
        with joblib.parallel_config(**options), warnings.catch_warnings():
            # Recordings are large, and a failed fold cancels the rest. Both are intended.
            warnings.filterwarnings("ignore", "Sending large graph|.*tasks .* (cancelled|not used)")
            jobs = min(self._jobs, len(items))
            for number, result in joblib.Parallel(jobs, return_as="generator_unordered")(calls):
                results[number] = result
                self._show(self._task, len(results) / len(items))
        return [results[number] for number in range(len(items))]


class _Call:
    """Opaque, or Dask would search the item for tasks of its own."""

    def __init__(self, function: Callable[[Any], Any], number: int, item: Any) -> None:
        self._function, self._number, self._item = function, number, item

    def __call__(self) -> tuple[int, Any]:
        return self._number, self._function(self._item)


@contextmanager
def _cluster(address: str, job: Job) -> Iterator[Any]:
    with needs_extra("cluster", "--scheduler"):
        import joblib  # noqa: F401
        from distributed import Client
    try:
        client = Client(address, timeout=CONNECT_S)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({error}). "
            "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        job.progress("waiting for a worker", 0)
        try:
            client.wait_for_workers(1, timeout=WORKERS_S)
        except TimeoutError as error:
            raise InputError(
                f"--scheduler: {address} has no workers. Start one with: dask worker {address}"
            ) from error
        if not all(client.run(lambda: bool(importlib.util.find_spec("reflexd"))).values()):
            raise InputError(
                f"--scheduler: a worker of {address} lacks reflexd. On each, in the reflexd "
                'checkout, run: pip install ".[cluster]"'
            )
        yield client
