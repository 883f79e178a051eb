import os
import socket

import numpy as np
import pytest

from reflexd.analysis import parallel
from reflexd.analysis.parallel import spread
from reflexd.core.errors import InputError, SettingError
from reflexd.core.fitting import Job
from tests.analysis.cluster import local_cluster


def refuse(item):
    raise SettingError("event", "too few.")


def test_one_job_stays_in_this_process():
    with spread(Job(), 1) as job:
        assert job.in_process


def test_processes_keep_the_order_count_progress_and_get_writable_arrays():
    shown = []
    with spread(Job(progress=lambda *step: shown.append(step)), 2) as job:
        job.progress("folds", 0)
        arrays = [np.full(300_000, float(n)) for n in range(4)]
        found = job.map(lambda x: (x[0], x.flags.writeable, os.getpid()), arrays)
        with pytest.raises(InputError, match="event: too few"):
            job.map(refuse, [0, 1])
    assert [row[:2] for row in found] == [(n, True) for n in range(4)]
    assert os.getpid() not in {row[2] for row in found}
    assert shown[:5] == [("folds", n / 4) for n in range(5)]


def test_a_cluster_does_the_work_and_passes_refusals_back():
    from distributed import get_worker

    with local_cluster(2) as cluster, spread(Job(), None, cluster.scheduler_address) as job:
        found = job.map(lambda n: (n * n, get_worker().address), range(6))
        with pytest.raises(InputError, match="event: too few"):
            job.map(refuse, [1, 2])
    assert [square for square, _ in found] == [0, 1, 4, 9, 16, 25]
    assert all(address.startswith("tcp://127.0.0.1") for _, address in found)


def test_a_cluster_without_workers_is_named(monkeypatch):
    monkeypatch.setattr(parallel, "WORKERS_S", 0.2)
    with (
        local_cluster(0) as cluster,
        pytest.raises(InputError, match="has no workers"),
        spread(Job(), None, cluster.scheduler_address),
    ):
        pass


def test_an_absent_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(parallel, "CONNECT_S", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match="no Dask scheduler"), spread(Job(), None, address):
            pass
