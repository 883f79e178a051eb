import numpy as np
import pytest
from scipy.signal import butter, hilbert, sosfiltfilt, welch

from reflexd.core.errors import InputError
from reflexd.core.settings import parse
from reflexd.core.stream import join_chunks
from reflexd.core.units import GRAVITY
from reflexd.drivers.simulator.participant import Participant
from reflexd.drivers.simulator.settings import Simulation

RATE_HZ = 125


def eeg_only(*montage, **rest):
    settings = {"perturbations": False, "eog": False, "blinks_per_minute": 0} | rest
    return Participant(Simulation(montage=montage, eeg_rate_hz=RATE_HZ, **settings), ["eeg"])


def alpha_envelope(x):
    band = butter(4, (8, 13), "bandpass", fs=RATE_HZ, output="sos")
    return np.abs(hilbert(sosfiltfilt(band, x, axis=0), axis=0))


def epochs(chunk, events, label, start_s, stop_s):
    rate_hz = round(1 / (chunk.t[1] - chunk.t[0]))
    onsets = [
        round(e.t * rate_hz) for e in events if e.label == label and e.t + stop_s < chunk.t[-1]
    ]
    return chunk.x[np.add.outer(onsets, range(round(start_s * rate_hz), round(stop_s * rate_hz)))]


def test_samples_do_not_depend_on_how_time_advances():
    simulation = Simulation(montage=8, instability="ttb", imagery=("left", "high_fast"))
    whole = Participant(simulation).advance(30)
    participant = Participant(simulation)
    parts = [participant.advance(step) for step in [0.004, 0.0001, 0.3959, 2.6] * 10]
    assert [event for part in parts for event in part.events] == whole.events
    for sensor, expected in whole.chunks.items():
        joined = join_chunks([part.chunks[sensor] for part in parts], expected.x.shape[1])
        np.testing.assert_array_equal(joined.t, expected.t)
        np.testing.assert_allclose(joined.x, expected.x, atol=1e-6)


def test_a_sensor_is_the_same_alone_and_differs_between_runs():
    def imu(sensors, **settings):
        return Participant(Simulation(**settings), sensors).advance(8).chunks["imu"].x

    np.testing.assert_array_equal(imu(["imu"]), imu(["eeg", "plate", "imu"]))
    assert not np.allclose(imu(["imu"]), imu(["imu"], run=1))


def test_eeg_falls_as_one_over_f_with_posterior_alpha_in_bursts():
    x = eeg_only("Fz", "P4").advance(120).chunks["eeg"].x
    f, power = welch(x, RATE_HZ, nperseg=2 * RATE_HZ, axis=0)
    background = (f >= 1) & (f <= 25) & (abs(f - 10) > 3)
    slope = np.polyfit(np.log(f[background]), np.log(power[background, 0]), 1)[0]
    assert -1.3 < slope < -0.8
    front, back = power[abs(f - 10) < 2].max(axis=0)
    assert back > 5 * front
    envelope = alpha_envelope(x[:, 1])
    assert envelope.std() / envelope.mean() > 0.6, "steady Gaussian noise would give 0.52"


def test_blinks_are_frontal():
    def sample(rate):
        return eeg_only("Fp1", "Oz", blinks_per_minute=rate).advance(60).chunks["eeg"].x

    front, back = (sample(12) - sample(0)).T
    assert 6 <= np.sum((front[1:] > 40) & (front[:-1] <= 40)) <= 20
    assert back.max() < 1


def test_a_perturbation_shows_in_all_three_sensors_from_its_onset():
    chunks, events = Participant(Simulation(montage=("FCz",), blinks_per_minute=0)).advance(90)
    assert 12 <= len(events) <= 22
    eeg, plate, imu = (
        epochs(chunks[sensor], events, "perturbation", -0.3, 0.3) for sensor in chunks
    )
    potential = eeg[..., 0].mean(axis=0)
    assert -65 < potential.min() < -35
    assert 0.1 < potential.argmin() / 500 - 0.3 < 0.17
    cop_cm = -100 * plate[..., 4] / plate[..., 2]
    moved = np.abs(cop_cm - cop_cm[:, 60:61])
    assert moved[:, :60].max() < 1.5
    assert (moved[:, 100] > 5).all() and (moved[:, 100] < 10).all()
    assert np.abs(imu[:, :60, 0]).max() < 0.25
    assert (np.abs(imu[:, 85, 0]) > 0.5).all()


def test_quiet_stance_carries_the_weight_and_stays_on_the_feet():
    chunks, events = Participant(Simulation(perturbations=False), ["plate", "imu"]).advance(60)
    plate = chunks["plate"].x
    assert not events
    assert 55 < plate[:, 2].mean() / GRAVITY < 85
    assert 0.1 < np.std(100 * plate[:, 4] / plate[:, 2]) < 1
    assert chunks["imu"].x[:, 2].mean() == pytest.approx(GRAVITY, abs=0.02)


def test_alpha_grows_with_reward():
    def alpha(level):
        participant = eeg_only("P4")
        participant.reward(level)
        return alpha_envelope(participant.advance(90).chunks["eeg"].x)[30 * RATE_HZ :].mean()

    none, half, full = map(alpha, (0, 0.5, 1))
    assert 1.1 * none < half < full / 1.1
    assert alpha(float("nan")) == none


def test_the_movement_potential_scales_with_force_and_speed():
    labels = ("low_fast", "low_slow", "high_fast", "high_slow")
    chunks, events = eeg_only("C3", "FCz", imagery=labels).advance(340)
    size = {k: -epochs(chunks["eeg"], events, k, -0.2, 0.2).mean(axis=(0, 1)) for k in labels}
    for speed in ("fast", "slow"):
        assert size[f"high_{speed}"][0] > size[f"low_{speed}"][0] + 8
    for force in ("low", "high"):
        assert size[f"{force}_fast"][1] > size[f"{force}_slow"][1] + 8


def test_a_hand_quiets_mu_on_the_other_side():
    chunks, events = eeg_only("C3", "C4", imagery=("left", "right")).advance(140)
    mu = chunks["eeg"]._replace(x=alpha_envelope(chunks["eeg"].x))
    left, right = (epochs(mu, events, k, 0.5, 3.5).mean(axis=(0, 1)) for k in ("left", "right"))
    assert left[1] < 0.75 * right[1]
    assert right[0] < 0.75 * left[0]


def test_an_unknown_movement_is_refused():
    with pytest.raises(InputError, match='Did you mean "left"'):
        eeg_only("C3").imagine("lefd", 3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"montage": 65}, "1 to 64"),
        ({"montage": ["Cz", "Q9"]}, '"Q9" is not a 10-10 electrode'),
        ({"montage": ["Cz", "CZ"]}, "only once"),
        ({"interval_s": [0.5, 3]}, "at least 1.5 s"),
    ],
)
def test_wrong_settings_are_named(table, message):
    with pytest.raises(InputError, match=message):
        parse(Simulation, table)
