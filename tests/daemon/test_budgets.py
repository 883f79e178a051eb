import weakref
from importlib.resources import files
from types import SimpleNamespace

import numpy as np
import pytest

from bench.support.vendors import VENDORS, deliveries
from reflexd.config.rig import load_rig
from reflexd.config.triggers import TriggerSettings
from reflexd.core.errors import InputError
from reflexd.core.stream import Chunk, StreamInfo
from reflexd.daemon.budgets import BudgetEstimate, Budgets
from reflexd.daemon.probe import MEASURE_S, measure
from reflexd.engine import Engine, Hooks
from tests.support.live import Sender, daemon, pulse_rig, unique, write_rig
from tests.support.offline import sample_times
from tests.support.processes import reflexd, wait_until


def delivery(rate_hz, chunk, jitter_s=0.001, held=(), seconds=3):
    """Of truly stamped chunks. Nothing gets through from the start to the end of each `held`."""
    first = np.arange(0, seconds * rate_hz, chunk) / rate_hz
    last = first + (chunk - 1) / rate_hz
    at = last + np.random.default_rng(0).uniform(0, jitter_s, len(last))
    for start, end in held:
        at[(start < at) & (at < end)] = end
    return measure(np.column_stack([at, first, last, np.full(len(at), chunk)]), rate_hz)


def lateness(source, **keys):
    return BudgetEstimate("go", TriggerSettings(**keys), {"eeg": source})


def test_delivery_is_measured():
    measured = delivery(256, 12, jitter_s=0.03, seconds=10)
    assert measured.chunk_samples == 12
    assert measured.rate_hz == pytest.approx(256, abs=3 * measured.rate_error_hz)
    assert measured.age_ms == pytest.approx(15, abs=3)
    assert measured.jitter_ms == pytest.approx(27, abs=2)


@pytest.mark.parametrize(
    ("source", "low", "high"),
    [
        (delivery(500, 2), 20, 20),
        (delivery(500, 2, held=[(1, 1.8)]), 20, 20),
        (delivery(500, 32), 70, 85),
        (delivery(500, 32, held=[(1, 1.8)]), 70, 85),
        (delivery(256, 12, jitter_s=0.03), 100, 125),
        (delivery(250, 10, held=[(t, t + 0.12) for t in np.arange(0, 3, 0.48)]), 130, 200),
    ],
    ids=["prompt", "prompt, one stall", "64 ms", "64 ms, one stall", "Bluetooth", "bursty"],
)
def test_auto_covers_what_is_usual_and_not_a_single_stall(source, low, high):
    auto = lateness(source, budget_ms="auto", ttl_ms=250)
    assert low <= auto.budget_ms <= high and auto.share == 0 and auto.warning is None


@pytest.mark.parametrize("name", ["brainamp", "unicorn", "openbci", "openbci-stalling"])
def test_two_seconds_give_the_alpha_template_a_budget_for_two_minutes(name, request):
    vendor = VENDORS[name]
    if vendor.recorded:
        request.getfixturevalue("data")
    pushes = list(deliveries(vendor, 140))
    t = sample_times(np.concatenate([p.stamps for p in pushes]), vendor.rate_hz)
    at, sizes = np.array([p.arrival for p in pushes]), np.array([len(p.x) for p in pushes])
    rows = np.column_stack([at, t[sizes.cumsum() - sizes], t[sizes.cumsum() - 1], sizes])
    heard = {"eeg": measure(rows[at < at[0] + MEASURE_S], vendor.rate_hz)}
    rig = load_rig(str(files("reflexd.config") / "templates" / "alpha.toml"))
    budget_ms = BudgetEstimate.of("alpha_burst", rig, {}, heard).budget_ms
    assert np.mean((at.repeat(sizes) - t) * 1000 < budget_ms) >= 0.95


def test_auto_stops_at_the_ttl_and_says_so():
    assert TriggerSettings(budget_ms="auto").ttl_ms == 100
    capped = lateness(delivery(500, 32), budget_ms="auto", ttl_ms=32)
    assert capped.budget_ms == 32 and capped.share == pytest.approx(0.5, abs=0.03)
    assert "ttl_ms is 32" in capped.warning and capped.warning.endswith("]: ttl_ms = 90")


def test_an_omitted_budget_is_20_and_the_warning_gives_the_lines_that_mend_it():
    omitted = lateness(delivery(500, 32))
    assert omitted.budget_ms == 20 and omitted.share == pytest.approx(22 / 32, abs=0.02)
    assert omitted.warning.endswith('[triggers.go]: budget_ms = "auto"')
    # Its ttl_ms of 160 only follows from the 80, and would fall to 100 under "auto".
    assert lateness(delivery(500, 60), budget_ms=80).warning.endswith('"auto" and ttl_ms = 150')


def test_a_misspelt_auto_is_refused(tmp_path):
    with pytest.raises(InputError, match='budget_ms: expected a number or "auto"'):
        load_rig(write_rig(tmp_path, pulse_rig("any", budget_ms='"atuo"')))


def aged(seconds):
    return lambda chunk: Chunk(chunk.t - seconds, chunk.x)


def test_a_source_is_judged_by_its_first_samples_and_then_none_is_kept(tmp_path, monkeypatch):
    """An "auto" budget has its source listened to for as long as the daemon is disarmed."""
    clock, reported, passed = SimpleNamespace(t=0.0), [], []
    for module in ("budgets", "probe"):
        monkeypatch.setattr(f"reflexd.daemon.{module}.now", lambda: clock.t)
    rig = load_rig(write_rig(tmp_path, pulse_rig("amp", budget_ms='"auto"')))
    engine = Engine(rig, Hooks(lambda _: None, lambda *_: None))
    push = engine.attach("eeg", StreamInfo("amp", ("Cz", "Pz"), ("µV", "µV"), 250, "EEG"))
    engine.observe("eeg", [SimpleNamespace(feed=lambda c, _: passed.append(weakref.ref(c.x)))])
    dispatcher = SimpleNamespace(armed=False, tallies={})
    events = SimpleNamespace(report=lambda kind, *_: reported.append(kind))
    budgets, rng = Budgets(engine, dispatcher, events), np.random.default_rng(0)
    for t in np.arange(1000).reshape(-1, 10) / 250:
        clock.t = t[-1]
        push(Chunk(t, rng.normal(0, 200, (len(t), 2))))
        budgets.supervise()
    assert "noisy" in reported
    assert len(passed) >= 100 and all(samples() is None for samples in passed[:-1])


def test_auto_is_measured_before_arming_fixed_while_armed_and_shown(tmp_path):
    name = unique()
    fixed_one = '[triggers.other]\nsignal = "clean.Pz"\nabove = 200\n'
    rig = write_rig(tmp_path, pulse_rig(name, budget_ms='"auto"\nttl_ms = 9000') + fixed_one)

    def budget_ms():
        return live.status()["triggers"]["go"]["settings"]["budget_ms"]

    with daemon(rig, "--arm", "--record", tmp_path / "data") as live:
        status = live.status()
        assert not status["armed"] and status["triggers"]["go"]["budget"] == "measuring"
        with Sender(name) as sender:
            sender.shape = aged(1)
            live.wait_for()
            fixed = budget_ms()
            assert 1200 < fixed < 2900 and live.status()["armed"]
            wait_until(lambda: "armed: by --arm" in live.log)
            assert live.log.index(f"go: budget: {fixed:g} ms") < live.log.index("armed: by --arm")
            assert "Warning" not in live.log
            assert f"{fixed:g} (auto)" in reflexd("status", live.endpoints["control"]).stdout
            sender.pulse()
            live.heard.wait("trigger.go", budget_ms=fixed)

            sender.shape = aged(3)
            wait_until(lambda: sender.pulse() and live.heard.of("detection.", withheld="late"))
            live.heard.wait("heartbeat", 50, len(live.heard.messages))
            assert budget_ms() == fixed
            live.control.request("disarm")
            wait_until(lambda: budget_ms() > 3000, "a new budget")
    (recording,) = (tmp_path / "data").iterdir()
    assert f'"budget_ms":{fixed:g}'.encode() in recording.read_bytes().replace(b" ", b"")


def test_an_absent_source_delays_no_other_trigger_and_a_short_budget_is_warned_of(tmp_path):
    name = unique()
    absent = f"""
[sources.absent]
driver = "lsl"
name = "{unique()}"
[triggers.never]
signal = "absent.Cz"
above = 1
budget_ms = "auto"
[triggers.tight]
signal = "clean.Cz"
above = 200
[triggers.either]
of = ["go", "never"]
need = "any"
on_failure = "continue"
budget_ms = "auto"
ttl_ms = 9000
"""
    with Sender(name) as sender:
        sender.shape = aged(1)
        with daemon(write_rig(tmp_path, pulse_rig(name) + absent), "--arm") as live:
            wait_until(lambda: sender.pulse() and live.heard.of("trigger.either"))
            wait_until(lambda: "tight: budget_short: 100% would be late" in live.log)
            assert live.status()["triggers"]["never"]["budget"] == "measuring"
