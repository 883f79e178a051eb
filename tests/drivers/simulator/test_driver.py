from contextlib import closing

import numpy as np
import pytest

from reflexd.core.clock import now
from reflexd.core.errors import InputError
from reflexd.drivers.simulator.driver import SimulatorDriver, SimulatorSettings
from tests.support.processes import wait_until


def source(stream, **rest):
    settings = SimulatorSettings(driver="simulator", stream=stream, **{"seed": 91} | rest)
    return closing(SimulatorDriver(settings, print))


def test_samples_are_even_and_never_ahead_of_the_clock():
    with source("eeg", montage=4) as driver:
        info = driver.connect()
        times = []
        while len(times) < 100:
            chunk = wait_until(driver.read)
            assert chunk.t[-1] <= now()
            assert chunk.x.shape[1] == len(info.channels) == 6
            times += list(chunk.t)
    np.testing.assert_allclose(np.diff(times), 1 / 500, atol=1e-6)


def test_sources_with_one_seed_share_a_timeline():
    with source("imu", interval_s=(1.5, 1.6)) as imu, source("markers", interval_s=(1.5, 1.6)) as m:
        imu.connect()
        assert m.connect().text
        onset = wait_until(m.read)[0].t
        chunks = [wait_until(imu.read)]
        while chunks[-1].t[-1] < onset + 0.2:
            chunks.append(wait_until(imu.read))
    t, x = map(np.concatenate, zip(*chunks, strict=True))
    first = t[(np.abs(x[:, 0]) > 0.45) & (t > onset - 0.1)][0]
    assert 0 < first - onset < 0.12


def test_one_participant_cannot_do_two_things():
    with source("imu") as imu, source("plate", perturbations=False) as plate:
        imu.connect()
        with pytest.raises(InputError, match=r"perturbations: differs .* seed 91"):
            plate.connect()
