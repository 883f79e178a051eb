"""What the emulated devices measure: the simulated participant."""

from collections.abc import Callable, Sequence

import numpy as np

from reflexd.core.stream import Array
from reflexd.drivers.simulator.participant import Participant
from reflexd.drivers.simulator.settings import Simulation

Signal = Callable[[int, float], Array]
"""Takes a number of samples and their rate. Returns the next (samples, channels), canonical."""

ELECTRODES = ("Fp1", "Fp2", "C3", "C4", "Cz", "Pz", "P3", "P4")
DAISY_ELECTRODES = ("F3", "F4", "Fz", "FCz", "T7", "T8", "O1", "O2")
CELLS = ("Fz1", "Fz2", "Fz3", "Fz4")
CELL_SPACING_M = (0.4, 0.4)

_BODY_HZ = 1000.0
_AHEAD_S = 0.05


def _sampled(sensor: str, simulation: Simulation, source_hz: float) -> Signal:
    participant = Participant(simulation, (sensor,))
    rows = participant.advance(_AHEAD_S).chunks[sensor].x
    position = 0.0

    def signal(count: int, rate_hz: float) -> Array:
        nonlocal rows, position
        places = position + np.arange(count + 1) * source_hz / rate_hz
        while len(rows) <= places[-1]:
            ahead_s = max(_AHEAD_S, (places[-1] - len(rows)) / source_hz)
            rows = np.vstack([rows, participant.advance(ahead_s).chunks[sensor].x])
        taken = rows[places[:-1].astype(int)]
        rows, position = rows[int(places[-1]) :], places[-1] % 1
        return taken

    return signal


def eeg(seed: int = 0) -> Signal:
    """Sixteen channels."""
    montage = ELECTRODES + DAISY_ELECTRODES
    return _sampled("eeg", Simulation(seed=seed, montage=montage, eog=False, eeg_rate_hz=250), 250)


def imu(seed: int = 0) -> Signal:
    return _sampled("imu", Simulation(seed=seed, imu_rate_hz=_BODY_HZ), _BODY_HZ)


def by_name(channels: Sequence[str], seed: int = 0) -> Signal:
    """The plate's, the load cells' or the IMU's signal for a channel of that name; else noise."""
    plate = _sampled("plate", Simulation(seed=seed, plate_rate_hz=_BODY_HZ), _BODY_HZ)
    motion, rng = imu(seed), np.random.default_rng(seed)
    known = [name.casefold() for name in ("Fx", "Fy", "Fz", "Mx", "My", "Mz", *CELLS)]
    known += [f"{sensor}_{axis}" for sensor in ("acc", "gyro") for axis in "xyz"]
    columns = [
        known.index(name.casefold()) if name.casefold() in known else len(known) + index
        for index, name in enumerate(channels)
    ]
    along_x = np.array([1, -1, -1, 1]) / (2 * CELL_SPACING_M[0])
    along_y = np.array([1, 1, -1, -1]) / (2 * CELL_SPACING_M[1])

    def signal(count: int, rate_hz: float) -> Array:
        six = plate(count, rate_hz)
        cells = six[:, 2:3] / 4 - six[:, 4:5] * along_x + six[:, 3:4] * along_y
        noise = rng.normal(0, 10, (count, len(channels)))
        return np.hstack([six, cells, motion(count, rate_hz), noise])[:, columns]

    return signal
