import gzip

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose

from reflexd.core.errors import SettingError
from reflexd.core.settings import parse
from reflexd.core.stream import Event
from reflexd.filters.posture import Posture
from tests.support.contract import check_contract, chunk_of, feed, stream

AXES = ("Fx", "Fy", "Fz", "Mx", "My", "Mz")
UNITS = ("N",) * 3 + ("N·m",) * 3
RATE = 200
T = np.arange(8 * RATE) / RATE
SWAY = 3 * np.sin(np.pi * T)


def make(names=AXES, units=UNITS, rate=RATE, **keys):
    settings = parse(Posture.Settings, {"kind": "posture", "input": "plate", **keys})
    return Posture(settings, stream(names, rate, units))


def run(x, *info, **keys):
    stage = make(*info, **keys)
    y = stage.process(chunk_of(x, stage.input.rate_hz)).x
    return dict(zip(stage.output.channels, y.T, strict=True))


def plate(x_cm, y_cm=0.0, load=700.0, shear=(0.0, 0.0), depth_cm=0.0):
    """A force on the surface, and its moment about the origin. z points down."""
    x, y, z, *force = np.broadcast_arrays(x_cm, y_cm, -depth_cm, *shear, load)
    force = np.column_stack(force)
    return np.column_stack([force, np.cross(np.column_stack([x, y, z]) / 100, force)])


def table(path):
    with gzip.open(path, "rt") as file:
        return file.readline().split(), np.loadtxt(file)


def cop(out):
    return np.column_stack([out["cop_ap_cm"], out["cop_ml_cm"]])


@pytest.mark.parametrize("keys", [{}, {"tare": True, "stance_width_cm": 30}])
def test_contract(keys):
    x = plate(SWAY, SWAY[::-1], 700.0 * (T > 1.5), (SWAY, 1))
    check_contract(lambda: make(**keys), chunk_of(x + 0.1, RATE))


def test_real_standing_gives_the_authors_cop(data):
    paths = sorted((data / "force-standing").glob("*.gz"))
    assert len(paths) == 32
    for path in paths:
        names, x = table(path)
        out = run(x[:, 1:], names[1:], (*UNITS, "cm", "cm"), 100)
        assert_allclose(cop(out), x[:, 7:], atol=1e-4)
        assert np.isfinite(out["ttb_median_s"][25:]).all()


@pytest.mark.parametrize("rate", [100, 1000])
def test_velocity_and_time_to_boundary_lag_by_the_declared_delay(rate):
    t = np.arange(4 * rate) / rate
    out = run(plate(3 * np.sin(np.pi * t)), AXES, UNITS, rate, centre_cm=[1, 0])
    then = t[rate:] - make(rate=rate).delay_s
    velocity = 3 * np.pi * np.cos(np.pi * then)
    distance = 12.5 - np.sign(velocity) * (3 * np.sin(np.pi * then) - 1)
    fast = abs(velocity) > 1
    assert_allclose(out["cop_velocity_cm_s"][rate:], velocity, atol=0.01)
    assert_allclose(out["boundary_distance_cm"][rate:][fast], distance[fast], atol=0.01)
    assert_allclose(out["ttb_s"][rate:][fast], (distance / abs(velocity))[fast], rtol=0.01)


@pytest.mark.parametrize("window", [1, 25, 50])
def test_medians_equal_numpys(window):
    noise = np.random.default_rng(0).normal(size=(2, len(T)))
    out = run(plate(SWAY + noise[0], shear=(noise[1].round(), 0)), median_ms=window * 5)
    for name, median in [
        ("cop_velocity_cm_s", "cop_velocity_median_cm_s"),
        ("shear_n", "shear_median_n"),
        ("ttb_s", "ttb_median_s"),
    ]:
        expected = np.median(sliding_window_view(abs(out[name]), window), axis=1)
        assert_allclose(out[median][window - 1 :], expected)


def test_the_boundary_lies_around_the_person_and_not_the_origin():
    assert_allclose(run(plate(SWAY - 11))["ttb_s"], run(plate(SWAY))["ttb_s"], atol=1e-6)
    lean = run(plate(-9 + np.clip(2 * (T - 4), 0, None)))
    assert lean["boundary_distance_cm"][-1] == pytest.approx(4.5, abs=0.4)


def test_the_centre_is_known_while_somebody_stands():
    stage = make()
    assert stage.centre_cm is None
    stage.process(chunk_of(plate(np.full(50, -11), 2), RATE))
    assert stage.centre_cm == pytest.approx((-11, 2))
    stage.process(chunk_of(np.zeros((1, 6)), RATE))
    assert stage.centre_cm is None
    assert make(centre_cm=[1, 0]).centre_cm == (1, 0)


def test_side_boundaries_count_only_when_asked_for():
    x = plate(0, SWAY)
    assert run(x)["ttb_s"].min() == 100
    assert run(x, stance_width_cm=10, centre_cm=[0, 0])["ttb_s"].min() < 0.5


def test_sign_units_depth_and_axis_change_nothing():
    shear = (20 * np.cos(T), 9 * np.sin(T))
    x = plate(SWAY, 2, shear=shear)
    turned = plate(-2, SWAY, shear=(-shear[1], shear[0]))
    expected = run(x)
    assert_allclose(cop(expected), np.column_stack([SWAY, 2 + 0 * T]), atol=1e-9)
    for out in (
        run(-x),
        run(x * [1, 1, 1, 1e3, 1e3, 1e3], AXES, ["N"] * 3 + ["Nmm"] * 3),
        run(plate(SWAY, 2, shear=shear, depth_cm=4), origin_depth_cm=4),
        run(turned, anterior="y"),
        run(turned * [-1, -1, 1, -1, -1, 1], anterior="-y"),
        run(x * [-1, -1, 1, -1, -1, 1], anterior="-x"),
        run(x[:, ::-1], [f"FP1_{name.upper()}" for name in AXES[::-1]], ""),
        run(x, [f"{kind} {axis}" for kind in ("Force", "Moment") for axis in "XYZ"]),
    ):
        for name, values in expected.items():
            assert_allclose(out[name], values, atol=1e-6, err_msg=name)


def test_stepping_on_and_off_gives_no_short_time_to_boundary():
    # A foot lands at the edge, the other follows; later the weight leaves over the front edge.
    load = np.interp(T, [1, 1.3, 1.7, 2, 6, 6.4], [0, 350, 400, 700, 700, 0])
    x_cm = np.interp(T, [1, 2, 6, 6.4], [-20, 0, 0, 15])
    noise = np.random.default_rng(0).normal(size=(len(T), 6)) * [1, 1, 2, 0.05, 0.05, 0.05]
    out = run(plate(x_cm, load=load) + noise)
    assert all(np.isnan(values[load < 90]).all() for values in out.values())
    assert np.isfinite(out["ttb_median_s"][(T > 3.3) & (T < 6)]).all()
    assert np.nanmin(out["ttb_median_s"]) > 1.5


def test_a_dip_in_load_blinds_only_while_it_lasts():
    dip = (T > 3) & (T < 3.1)
    assert (np.isnan(run(plate(SWAY, load=700 - 300.0 * dip))["ttb_s"]) == dip).all()


def test_four_cells():
    x, y = SWAY / 20, 2 / 15
    corners = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    cells = np.column_stack([175 * (1 + a * x) * (1 + b * y) for a, b in corners])
    roles = {"Fz1": "a", "fz2": "b", "Fz3": "c", "Fz4": "d"}
    out = run(cells, "abcd", "N", channels=roles, sensor_spacing_cm=[40, 30])
    assert_allclose(cop(out), np.column_stack([SWAY, 2 + 0 * T]), atol=1e-9)
    assert "shear_n" not in out


def test_two_aligned_inputs_are_weighted_by_their_load():
    x = np.hstack([plate(SWAY, 1, 525), -plate(SWAY + 4, 0, 175)])
    names = [f"{side}.{axis}" for side in ("left", "right") for axis in AXES]
    plates = [{"prefix": "left", "position_cm": [0, -10]}, {"prefix": "right"}]
    out = run(x, names, UNITS * 2, plates=plates)
    assert_allclose(cop(out), np.column_stack([SWAY + 1, -6.75 + 0 * T]), atol=1e-9)


def test_two_real_plates_with_ready_made_cops_give_the_authors_net_cop(data):
    names, x = table(data / "formats" / "PDS13CF1grf.txt.gz")
    units = ["m" if "COP" in name else "N" for name in names]
    net = 100 * x[:, [names.index("COPNET_X"), names.index("COPNET_Z")]]
    roles = {"Fx": "GRF_X", "Fz": "GRF_Y", "COPx": "COP_X", "COPy": "COP_Z"}
    plates = [{"channels": {role: side + name for role, name in roles.items()}} for side in "RL"]
    assert_allclose(cop(run(x, names, units, 100, plates=plates)), net, atol=1e-3)
    alone = run(x, names, units, 100, channels={"COPx": "COPNET_X", "COPy": "COPNET_Z"})
    assert_allclose(cop(alone), net)
    assert "load_n" not in alone and np.isfinite(alone["ttb_median_s"][25:]).all()


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("file", ["Qualisys.c3d", "Kistler.c3d"])
def test_real_c3d_plates_match_ezc3d(data, file, number):
    import ezc3d

    c3d = ezc3d.c3d(str(data / "formats" / file), extract_forceplat_data=True)
    analog, group = c3d["parameters"]["ANALOG"], c3d["parameters"]["FORCE_PLATFORM"]
    names, units = analog["LABELS"]["value"], analog["UNITS"]["value"]
    reference = c3d["data"]["platform"][number]
    a, b, depth = group["ORIGIN"]["value"][:, number] / 10
    keys = {"origin_depth_cm": abs(depth)}
    if file == "Kistler.c3d":
        keys |= {"prefix": f"F{number + 1}", "sensor_spacing_cm": [2 * a, 2 * b]}
    else:
        picks = group["CHANNEL"]["value"][:, number] - 1
        keys |= {"channels": {axis: names[i] for axis, i in zip(AXES, picks, strict=True)}}
        keys |= {"position_cm": [a, b]}
    out = run(c3d["data"]["analogs"][0].T, names, units, analog["RATE"]["value"][0], **keys)
    corners = reference["corners"].T
    axes = np.array([corners[0] - corners[1], corners[0] - corners[3]])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    expected = (reference["center_of_pressure"].T - corners.mean(axis=0)) @ axes.T / 10
    loaded = np.linalg.norm(reference["force"], axis=0) > 150
    assert loaded.sum() > 500
    assert_allclose(cop(out)[loaded], expected[loaded], atol=1e-3)


def test_tare_outlives_a_gap_and_is_renewed_by_a_marker():
    x = plate(SWAY, load=700.0 * (T > 2))
    stage = make(tare=True)
    assert_allclose(stage.process(chunk_of(x + 150, RATE)).x[500:, 0], SWAY[500:], atol=1e-9)
    stage.reset()
    assert_allclose(stage.process(chunk_of(x[500:] + 150, RATE)).x[:, 0], SWAY[500:], atol=1e-9)
    stage.on_marker(Event(20.5, "tare"))
    assert_allclose(feed(stage, chunk_of(x - 9, RATE, 20), [7]).x[500:, 0], SWAY[500:], atol=1e-9)


TWO = [f"FP{n}_{axis}" for n in (1, 2) for axis in AXES]


@pytest.mark.parametrize(
    ("channels", "unit", "keys", "message"),
    [
        (["Fz", "Mx"], "", {}, "channels: a plate needs .* found Fz, Mx"),
        (TWO, "", {}, 'prefix: both "FP1_Fx" and "FP2_Fx"'),
        (TWO, "", {"plates": [{"prefix": "FP1"}, {"prefix": "FP2"}]}, "position_cm"),
        (TWO, "", {"plates": [{"prefix": "FP1"}, {"prefix": "FP3"}]}, "plates.2.prefix"),
        (AXES, "", {"plates": [{}, {"position_cm": [0, 9]}]}, "share a channel"),
        (AXES, "V", {}, "its role needs N"),
        (AXES, "", {"channels": {"Fzz": "Fz"}}, 'Did you mean "Fz"'),
        (AXES, "", {"lowpass_hz": 100}, "lowpass_hz"),
        (["Fz1", "Fz2", "Fz3", "Fz4"], "N", {}, "sensor_spacing_cm"),
        (["COPx", "COPy"], "", {}, "has no unit"),
        (["COPx", "COPy"], "m", {"tare": True}, "cannot be tared"),
    ],
)
def test_mistakes_are_named(channels, unit, keys, message):
    with pytest.raises(SettingError, match=message):
        make(channels, unit, **keys)
