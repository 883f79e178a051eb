from dataclasses import replace

import numpy as np
import pytest

from reflexd.core.errors import SettingError
from reflexd.core.stream import Chunk, Event, join_chunks
from reflexd.models.imagery import Imagery
from tests.models.imagery.support import (
    GRASPS,
    HANDS,
    cued,
    pulses,
    settings_for,
    simulated,
    trained,
)
from tests.support.contract import check_contract


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    made = {}
    for classes, method in ((HANDS, "riemann"), (GRASPS, "potentials")):
        made[classes] = settings_for(classes, tmp_path_factory.mktemp("model"), method=method)
        trained(made[classes], simulated(classes, 40))
    return made


def changed(settings, **keys):
    return settings.model_copy(update=keys)


def stream_with_markers(stage, run, size, late_s):
    """Feed chunks, and each marker once the samples are `late_s` past it."""
    waiting, parts = list(run.events), []
    for start in range(0, len(run.t), size):
        while waiting and waiting[0].t + late_s <= run.t[start]:
            stage.on_marker(waiting.pop(0))
        parts.append(stage.process(Chunk(run.t, run.x).part(start, start + size)))
    return join_chunks(parts, len(stage.output.channels))


@pytest.mark.parametrize("classes", [HANDS, GRASPS])
@pytest.mark.parametrize("on_cue", [False, True])
def test_contract(models, classes, on_cue):
    run = simulated(classes, 3, run=1)
    settings = changed(models[classes], cue=classes if on_cue else None, confidence=0.5)
    check_contract(lambda: Imagery(settings, run.info), Chunk(run.t, run.x))


def test_outputs_are_the_probabilities_of_the_classes_in_the_rigs_order(models):
    run = simulated(HANDS, 3, run=1)
    stage = Imagery(models[HANDS], run.info)
    swapped = Imagery(changed(models[HANDS], classes=HANDS[::-1]), run.info)
    assert (stage.output.channels, swapped.output.channels) == (HANDS, HANDS[::-1])
    assert stage.background
    y = stage.process(Chunk(run.t, run.x)).x
    np.testing.assert_allclose(y.sum(axis=1), 1, atol=1e-6)
    np.testing.assert_array_equal(swapped.process(Chunk(run.t, run.x)).x, y[:, ::-1])


@pytest.mark.parametrize(("classes", "due_s", "end_s"), [(HANDS, 3.5, 3.5), (GRASPS, 0, -13 / 128)])
def test_a_cue_decides_on_the_window_that_ends_where_the_rig_says(models, classes, due_s, end_s):
    run = simulated(classes, 4, run=1)
    times, decisions = cued(models[classes], run)
    cues = np.array([event.t for event in run.events])
    np.testing.assert_allclose(times, cues + due_s)
    every = Imagery(changed(models[classes], step_ms=1), run.info).process(Chunk(run.t, run.x))
    np.testing.assert_array_equal(decisions, every.x[np.searchsorted(every.t, cues + end_s)])


@pytest.mark.parametrize(("classes", "due_s"), [(HANDS, 3.5), (GRASPS, 0)])
@pytest.mark.parametrize(("size", "late_s"), [(1, -2), (9, 0), (9, 0.9), (700, -6)])
def test_early_and_late_markers_decide_on_the_same_samples(models, classes, due_s, size, late_s):
    run = simulated(classes, 4, run=1)
    stage = Imagery(changed(models[classes], cue=classes), run.info)
    output = stream_with_markers(stage, run, size, due_s + late_s)
    np.testing.assert_array_equal(output.x[pulses(output)], cued(models[classes], run)[1])
    assert output.x.any(axis=1).sum() == 4 * 26, "each is held for 200 ms"


def test_stale_and_foreign_markers_decide_nothing(models):
    run = simulated(GRASPS, 4, run=1)
    for cue, late_s in ((GRASPS, 1.1), (GRASPS, 5), (("go",), 0)):
        stage = Imagery(changed(models[GRASPS], cue=cue), run.info)
        assert not stream_with_markers(stage, run, 4, late_s).x.any()


def test_jitter_in_a_markers_time_does_not_move_its_window(models):
    run = simulated(GRASPS, 4, run=1)
    events = [e._replace(t=e.t + d) for e, d in zip(run.events, [1e-3, -1e-3] * 2, strict=True)]
    jittered = cued(models[GRASPS], replace(run, events=tuple(events)))
    np.testing.assert_array_equal(jittered[1], cued(models[GRASPS], run)[1])


def test_a_gap_loses_only_the_cue_whose_window_it_cuts(models):
    run = simulated(HANDS, 3, run=1)
    stage = Imagery(changed(models[HANDS], cue=HANDS), run.info)
    for event in (*run.events, Event(np.nan, "left")):
        stage.on_marker(event)
    stage.process(Chunk(run.t, run.x).part(0, 5 * 128))
    stage.reset()
    output = stage.process(Chunk(run.t, run.x).part(5 * 128 + 10))
    assert output.t[pulses(output)].tolist() == [13.5, 20.5]


def test_it_abstains_below_the_confidence(models):
    run = simulated(GRASPS, 40, run=1)
    settings = changed(models[GRASPS], confidence=0.6)
    probabilities, chosen = np.hsplit(cued(settings, run)[1], 2)
    sure = probabilities.max(axis=1) >= 0.6
    assert 0 < sure.sum() < len(sure)
    np.testing.assert_array_equal(chosen, np.where(probabilities >= 0.6, probabilities, 0))
    stage = Imagery(settings, run.info)
    output = stage.output.index("high_fast_chosen")
    assert stage.describe(output, 0.8) == {"class": "high_fast", "probability": 0.8}


def test_reordered_channels_and_other_offsets_change_nothing(models):
    run = simulated(GRASPS, 4, run=1)
    order = np.random.default_rng(0).permutation(run.x.shape[1])
    x = np.ascontiguousarray(run.x[:, order]) + 3000 * order
    other = replace(run, info=run.info.select(order.tolist()), x=x)
    expected = cued(models[GRASPS], run)[1]
    np.testing.assert_allclose(cued(models[GRASPS], other)[1], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"classes": ("left", "feet")}, "classes: .* trained with left, right"),
        ({"window_ms": (0, 3000)}, r"window_ms: .* trained with \[500, 3500\]"),
        ({"method": "convnet"}, 'method: .* trained with "riemann"'),
    ],
)
def test_a_model_that_was_trained_otherwise_is_refused(models, keys, message):
    with pytest.raises(SettingError, match=message):
        Imagery(changed(models[HANDS], **keys), simulated(HANDS, 40).info)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"classes": ["left"]}, "at least two"),
        ({"classes": ["left", "Left"]}, "differ by more than case"),
        ({"window_ms": [0.5, 3.5]}, "in milliseconds"),
        ({"window_ms": [-100, -600]}, r"\[start, end\]"),
        ({"cue": "go", "step_ms": 20}, "Remove one"),
        ({"confidence": 80}, "confidence"),
        ({"grid": [["C3", "C4"]]}, "5 rows of 4"),
    ],
)
def test_bad_keys_are_named(tmp_path, keys, message):
    keys = {"classes": HANDS, **keys}
    with pytest.raises(SettingError, match=message):
        settings_for(keys.pop("classes"), tmp_path, **keys)
