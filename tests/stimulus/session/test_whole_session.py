"""One session in a real PsychoPy window, on real EEG over LSL. The photodiode is modelled."""

import csv
import json
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import pyxdf

from reflexd.core.stream import Chunk
from reflexd.filters.envelope import analytic
from reflexd.formats import open_recording
from reflexd.stimulus.display.scene import Frame
from reflexd.stimulus.report.measures import best_lag, onsets, sample
from reflexd.stimulus.session.store import FeedbackRow, Files, read_log
from tests.stimulus.lab import HEIGHT, SCREEN_LAG_S, WIDTH, Amplifier, desktop, session
from tests.stimulus.support import HEAD, block
from tests.support.processes import wait_until

PROTOCOL = (
    HEAD.replace('"cfir"', '"cfir"\ndelay_ms = 200')
    + "threshold = { percentile = 50 }\n"
    + "[conditions.prompt]\n[conditions.tardy]\nadded_delay_ms = 500\n"
    + "[conditions.mock]\nsham_block = '=<b>rest'\n[display]\nphotodiode = 'eeg.photo'\n"
    + block("instruction", text="Ready?")
    + block("baseline", name="=<b>rest", duration_s=5)
    + block("group", conditions=["prompt", "tardy", "mock"], order="latin")
    + block("feedback", 2, duration_s=7)
)


def outline_spread(pixels):
    """How much the radius of the bright outline varies, in a half-size copy of the screen."""
    rows, columns = np.nonzero(pixels[:, : WIDTH // 2 - 30, 1] > 150)
    radii = np.hypot(rows - HEIGHT / 4, columns - WIDTH / 4)
    return radii.std() / radii.mean() if len(radii) > 150 else np.nan


@pytest.fixture(scope="module")
def ran(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("whole")
    with desktop(folder) as screen, closing(Amplifier(data, screen)) as amplifier:
        (path := folder / "study.toml").write_text(PROTOCOL + amplifier.table)
        with session(path, "--participant", "P01", env=screen.env) as running:
            running.wait("Block 1 ")
            wait_until(lambda: screen.shows("e8e8e8"), "the instruction")
            wait_until(lambda: screen.press("space") or "Block 2 " in running.output)
            running.wait("Block 3 ")
            spreads = {False: [], True: []}

            def look():
                pixels = np.array(screen.pixels[::2, ::2])
                green = bool((pixels[..., 1] - pixels[..., 0].astype(int) > 50).any())
                spreads[green].append(outline_spread(pixels))
                return min(map(len, spreads.values())) >= 100

            wait_until(look, "circles of both colours")
            output = running.ends(0)
    files = Files.find(folder / "sessions")
    recording = open_recording(files.recording(1))
    (alpha,) = (stream.read() for stream in recording.streams if stream.stage == "alpha")
    (eeg,) = (stream.read() for stream in recording.streams if stream.source == "eeg")
    frames, conditions = read_log(files.log(1, "frames"), Frame), files.load().conditions
    report = json.loads(files.path("report.json").read_text("utf-8"))

    def drawn(condition):
        own = [f for f in frames if f.block and conditions[f.block - 1] == condition]
        return np.array([(f.t_flip, f.roughness, f.t_sample) for f in own if f.age_ms > 0]).T

    def updates(condition):
        logged = read_log(files.log(1, "feedback"), FeedbackRow)
        return [update for update in logged if conditions[update.block - 1] == condition]

    return SimpleNamespace(
        files=files,
        output=output,
        recording=recording,
        alpha=Chunk(alpha.t, alpha.x[:, :1]),
        true_alpha=Chunk(eeg.t, np.abs(analytic(eeg.x[:, 0], (8, 12), 500))[:, None]),
        frames=frames,
        drawn=drawn,
        updates=updates,
        brightened=amplifier.brightened,
        spreads=spreads,
        sections={section["title"]: section for section in report["sections"]},
    )


def following(ran, condition):
    _, roughness, t_sample = ran.drawn(condition)
    return np.corrcoef(roughness, sample(ran.alpha, t_sample))[0, 1]


def check_the_circle_smooths_as_the_envelope_rises_and_sham_does_not(ran):
    assert following(ran, "prompt") < -0.85
    assert following(ran, "tardy") < -0.85
    assert abs(following(ran, "mock")) < 0.65  # Seven seconds hold few independent values.


def check_500_ms_of_added_delay_measures_as_500_ms(ran):
    """A busy machine only ever adds time, so the limits are the run's own and no fixed ones."""
    delay = ran.sections["Delay"]["data"]
    for condition, added_ms in (("prompt", 0), ("tardy", 500)):
        held_ms = [1000 * (u.t_sent - u.t_received) for u in ran.updates(condition)]
        assert added_ms - 0.01 <= min(held_ms) < added_ms + 5
        assert delay[condition]["added_ms"] == pytest.approx(np.median(held_ms), abs=0.01)
        t_flip, roughness, t_sample = ran.drawn(condition)
        ages_ms = 1000 * (t_flip - t_sample)
        assert ages_ms.min() > added_ms
        # What was drawn is the envelope at the sample that the frame names.
        assert best_lag(t_sample, -roughness, ran.alpha, 1.5)[0] == pytest.approx(0, abs=0.02)
        assert delay[condition]["filter_ms"] == 200
        # Where the rhythm lies at the band's edge, the filter lags by more than it was set to.
        filter_s = best_lag(t_sample, sample(ran.alpha, t_sample), ran.true_alpha, 1.5)[0]
        others_ms = 1000 * filter_s + (delay[condition]["light_ms"] or 0)
        shown_ms = delay[condition]["measured_ms"] - others_ms
        assert ages_ms.min() - 20 < shown_ms < ages_ms.max() + 20
        parts = ("filter_ms", "transport_ms", "added_ms", "display_ms", "light_ms")
        total_ms = sum(delay[condition][part] or 0 for part in parts)
        assert delay[condition]["total_ms"] == pytest.approx(total_ms)


def check_the_modelled_photodiode_gives_the_screens_delay(ran):
    """The diode sees a change at some time between two of its looks, which load draws apart."""
    t_flip, reward = np.array([(frame.t_flip, frame.reward) for frame in ran.frames]).T
    rises, looks = onsets(t_flip, reward), np.array(ran.brightened)
    nearest = rises[np.abs(looks[:, 1:] - rises).argmin(axis=1)]
    earliest, latest = (looks - nearest[:, None] + SCREEN_LAG_S).T * 1000
    lights = [split["light_ms"] for split in ran.sections["Delay"]["data"].values()]
    light_ms = np.median([ms for ms in lights if ms])
    assert np.percentile(earliest, 25) - 2 <= light_ms <= np.percentile(latest, 75) + 2


def check_every_block_is_marked_and_nothing_names_a_condition(ran):
    names = ["instruction", "=<b>rest", "feedback", "feedback", "feedback"]
    wanted = [f"block/{n}/{name}/{e}" for n, name in enumerate(names, 1) for e in ("start", "end")]
    streams = pyxdf.load_xdf(ran.files.recording(1))[0]
    texts = [
        row[0] for s in streams if isinstance(s["time_series"], list) for row in s["time_series"]
    ]
    marks = [text for text in texts if text.startswith("block/")]
    assert [mark for mark in marks if mark.endswith(("start", "end"))] == wanted
    for condition in ("prompt", "tardy", "mock"):
        assert condition not in ran.output + "".join(texts)


def check_the_report_stands_alone_and_keeps_text_as_text(ran):
    page = ran.files.path("report.html").read_text("utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert "<b>" not in page
    assert np.mean(list(ran.sections["Conditions"]["data"]["gain"].values())) == pytest.approx(1)
    with ran.files.path("blocks.tsv").open(encoding="utf-8") as file:
        _, baseline, *feedback = csv.DictReader(file, delimiter="\t")
    assert baseline["name"] == "'=<b>rest"
    assert {row["condition"] for row in feedback} == {"prompt", "tardy", "mock"}
    for row in feedback:
        assert float(row["seconds"]) == pytest.approx(7, abs=0.5)
        assert 1 < float(row["mean_envelope"]) < float(row["top_1_percent"]) < 60
        assert 5 < float(row["rewarded_percent"]) < 95


def test_a_whole_session(ran):
    """One test, so that parallel workers do not each run the session."""
    check_the_circle_smooths_as_the_envelope_rises_and_sham_does_not(ran)
    check_500_ms_of_added_delay_measures_as_500_ms(ran)
    check_the_modelled_photodiode_gives_the_screens_delay(ran)
    check_every_block_is_marked_and_nothing_names_a_condition(ran)
    check_the_report_stands_alone_and_keeps_text_as_text(ran)
    plain, rewarded = (np.nanmedian(ran.spreads[green]) for green in (False, True))
    assert rewarded < 0.75 * plain, "on the screen itself, a rewarded circle is the smoother one"
