import json
from dataclasses import replace

import numpy as np
import onnx
import pytest
import xgboost
from scipy.special import expit

from reflexd.core.errors import InputError
from reflexd.core.fitting import Job
from reflexd.core.modelfile import dump_floats, load_floats
from reflexd.core.stream import Event
from reflexd.filters.motion import WIDTH
from reflexd.models.fall import Fall
from reflexd.models.trunk_kernels import TrunkModel
from reflexd.training.fall.ensemble import Member, export
from reflexd.training.fall.network import Scale
from reflexd.training.fall.recipes import recipe_for
from reflexd.training.fall.report import written
from tests.support.fall import fitted, person, saved, settings


def test_held_out_perturbations_are_detected_without_false_alarms():
    held_out = fitted().sections[0].data
    assert held_out["detected"] >= held_out["events"] - 1 and not held_out["false_alarms"]


@pytest.mark.parametrize(("threshold", "text"), [(0.5, "0.50"), (0.9999938, "0.9999938")])
def test_a_reported_threshold_is_never_rounded_to_one(threshold, text):
    assert written(threshold) == text


def random_members(sensors, with_trees):
    rng = np.random.default_rng(0)
    features = rng.normal(1, 3, (200, sensors * WIDTH)).astype(np.float32)
    members = []
    for sensor, own in enumerate(np.hsplit(features, sensors)):
        for _ in range(3):
            shapes = [(WIDTH, 8), (8, 5), (5, 1)]
            layers = [(rng.normal(0, 0.2, s), rng.normal(size=s[1])) for s in shapes]
            table = xgboost.DMatrix(own, own[:, rng.integers(WIDTH)] > 2, nthread=1)
            booster = xgboost.train({"objective": "binary:logistic", "nthread": 1}, table, 3)
            members.append(Member(sensor, Scale.of(own), [layers], booster if with_trees else None))
    return members, features


@pytest.mark.parametrize(("sensors", "with_trees"), [(1, False), (1, True), (2, True)])
def test_the_graph_and_the_kernel_are_the_mean_of_the_members(tmp_path, sensors, with_trees):
    members, features = random_members(sensors, with_trees)
    onnx.save(export(members), path := tmp_path / "fall.onnx")
    model = TrunkModel(path)
    expected = np.mean([member.logits(features) for member in members], axis=0)
    np.testing.assert_allclose(model.run(features)[1], expected, atol=1e-5)
    model.session = None  # So that the graph cannot give the next answers.
    decide = model.bind(row := np.zeros_like(features[:1]), answer := np.zeros(1, np.float32))
    for row[0], logit in zip(features, expected, strict=True):
        decide()
        assert answer[0] == pytest.approx(expit(logit), abs=1e-5)


@pytest.mark.parametrize(
    ("array", "place", "value"),
    [(4, 0, WIDTH), (4, 0, np.nan), (4, 2, 0), (4, 3, 1e6), (5, 0, -1), (1, None, None)],
)
def test_weights_that_would_lead_the_kernel_astray_are_refused(tmp_path, array, place, value):
    model = export(random_members(1, True)[0])
    stored = json.loads(model.metadata_props[0].value)
    if place is None:
        stored[array][0].reverse()
    else:
        numbers = load_floats(stored[array][1])
        numbers[place] = value
        stored[array][1] = dump_floats(numbers)
    model.metadata_props[0].value = json.dumps(stored)
    onnx.save(model, path := tmp_path / "fall.onnx")
    with pytest.raises(InputError, match="is damaged"):
        TrunkModel(path).bind(np.zeros((1, WIDTH), np.float32), np.zeros(1, np.float32))


def test_only_falls_of_several_sets_get_the_broad_recipe():
    one, slower = person(0, 2), person(1, 2, rate_hz=50)
    assert not recipe_for(settings(event="impact"), [one, one]).broad
    assert not recipe_for(settings(), [one, slower]).broad
    assert recipe_for(settings(event="impact"), [one, slower]).broad
    assert recipe_for(settings(event="impact"), [one, replace(one, dataset="other")]).broad


def test_assessment_tells_true_events_from_shuffled_ones(tmp_path):
    trained, run = saved(tmp_path), person(6, 120)
    _, explanation, control = Fall.assess(trained, [run], Job())
    assert max(explanation.data["drop_in_log_odds"].values()) > 1
    assert control.data["detected"] == 1 and control.data["shuffled"] < 0.35
    assert not control.warning
    moved = tuple(event._replace(t=event.t - 2) for event in run.events)
    assert Fall.assess(trained, [replace(run, events=moved)], Job())[-1].warning


@pytest.mark.parametrize(
    ("run", "keys", "message"),
    [
        (person(0), {"event": "impact"}, 'Labels present: "perturbation"'),
        (person(0, 20), {}, "at least 8 are needed"),
        (person(0, rate_hz=25), {}, "Set the sensor to 50 Hz or more"),
        (person(0), {"window_ms": [400, 0]}, "50 to 3000 ms apart"),
        (
            replace(person(0), events=tuple(Event(900 + k, "perturbation") for k in range(9))),
            {},
            "only 0 .* have valid IMU data",
        ),
        (
            replace(person(0), events=tuple(Event(k, "perturbation") for k in range(60))),
            {},
            "Add recordings of ordinary movement",
        ),
    ],
)
def test_what_cannot_be_trained_is_explained(run, keys, message):
    with pytest.raises(InputError, match=message):
        Fall.fit(settings(**keys), [run], Job())
