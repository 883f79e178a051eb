import errno
import math
import os
import subprocess
import sys
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import pyxdf
from numpy.testing import assert_array_equal

from reflexd.core.clock import now
from reflexd.core.errors import InputError
from reflexd.core.stream import Chunk, Event, StreamInfo
from reflexd.formats import open_recording
from reflexd.formats.xdf import recorder as module
from reflexd.formats.xdf.recorder import Recorder
from reflexd.formats.xdf.writer import write_recording
from tests.support.processes import wait_until

EEG = StreamInfo(
    "Amp <1>", ("Cz", "P&4\x01"), ("uV", ""), 500.0, "EEG", "id", rails=(9.0, math.inf)
)
CUES = StreamInfo("Cues", ("cue",), ("",), 10_000.0, "Markers", text=True)
HEADER = {"rig": 'version = 1\r\n# <µ> & "\x1b"', "models": {"n1": "ab12"}}


def chunk(start, count, dtype="float32"):
    index = np.arange(start, start + count)
    return Chunk(1000 + index / 500, np.column_stack([index, -index]).astype(dtype))


def source(path, name="eeg"):
    return next(stream for stream in open_recording(path).streams if stream.source == name)


@pytest.fixture
def reports():
    return []


@pytest.fixture
def start(tmp_path, reports, monkeypatch):
    monkeypatch.setattr(module, "PERIOD_S", 0.01)
    monkeypatch.setattr(module, "SLOW_S", 60)
    made = []

    def start(**keys):
        made.append(
            Recorder(tmp_path / "new/run.xdf", HEADER, lambda *r: reports.append(r), **keys)
        )
        made[-1].add_stream("eeg", EEG)
        return made[-1]

    yield start
    for recorder in made:
        recorder.close()


def kinds(reports):
    return [kind for kind, _ in reports]


def test_everything_comes_back_exactly_from_our_reader_and_from_pyxdf(start, reports, caplog):
    recorder = start()
    t = np.delete(1000 + np.arange(900) / 500, slice(400, 403))
    t += np.random.default_rng(0).normal(0, 0.002, len(t))
    x = np.random.default_rng(1).normal(size=(len(t), 2))
    x[5] = np.nan
    for at in range(0, len(t), 7):
        recorder.samples("eeg", Chunk(t, x).part(at, at + 7))
    recorder.add_stream("cues", CUES)
    recorder.markers("cues", [Event(1000.1, "links ←"), Event(1001.7, "")])
    recorder.add_stream("alpha", replace(EEG, history=("{}",)), stage=True)
    recorder.samples("alpha", chunk(0, 3))
    recorder.mark(Event(1000.5, "block", 30))
    recorder.message("trigger.go", {"t_sample": 1000.2, "value": np.float32(2), "z": math.nan})
    recorder.close()

    recording = open_recording(recorder.path)
    eeg, cues, alpha = recording.streams
    assert (eeg.info, eeg.source, cues.info, alpha.stage) == (EEG, "eeg", CUES, "alpha")
    assert recording.events == ((1000.1, "links ←", 0), (1000.5, "block", 30), (1001.7, "", 0))
    assert recording.messages == (("trigger.go", {"t_sample": 1000.2, "value": 2, "z": None}),)
    assert (recording.header, recording.warnings, reports) == (HEADER, (), [])
    loaded = {stream["info"]["name"][0]: stream for stream in pyxdf.load_xdf(recorder.path)[0]}
    for got in (eeg.read(), (loaded[EEG.name]["time_stamps"], loaded[EEG.name]["time_series"])):
        assert_array_equal(got[0], t)
        assert_array_equal(got[1], x)
    assert loaded["Cues"]["info"]["nominal_srate"] == ["0"]
    assert_array_equal(loaded["Cues"]["time_stamps"], [1000.1, 1001.7])
    assert loaded[EEG.name]["footer"]["info"]["sample_count"] == [str(len(t))]
    assert not caplog.records


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", ">i4", "u4", "i8", "f2", "f4", "f8"])
def test_no_type_of_value_loses_a_bit(start, dtype):
    limits = np.finfo(dtype) if dtype[0] == "f" else np.iinfo(dtype)
    x = np.array([[limits.min, limits.max], [1, limits.max - 1]], dtype).T
    recorder = start()
    recorder.samples("eeg", Chunk(np.arange(2.0), x))
    recorder.close()
    assert source(recorder.path).read().x.tolist() == x.tolist()


def test_a_reconnection_goes_on_and_a_new_description_starts_a_stream(start):
    recorder = start()
    recorder.samples("eeg", chunk(0, 5, "int16"))
    recorder.add_stream("eeg", EEG)
    recorder.samples("eeg", chunk(50, 5))
    recorder.add_stream("eeg", replace(EEG, rate_hz=250.0))
    recorder.samples("eeg", chunk(99, 2))
    recorder.set_header({"rig": "reloaded"})
    recorder.close()
    recording = open_recording(recorder.path)
    found = [(stream.source, stream.info.rate_hz, stream.samples) for stream in recording.streams]
    assert found == [("eeg", 500, 10), ("eeg", 250, 2)]
    assert recording.header == {"rig": "reloaded"}


def test_a_session_in_which_nothing_happened_loads(start):
    recorder = start()
    recorder.add_stream("cues", CUES)
    recorder.close()
    assert [stream.samples for stream in open_recording(recorder.path).streams] == [0, 0]
    assert len(pyxdf.load_xdf(recorder.path)[0]) == 2


def test_nothing_is_overwritten(start, tmp_path):
    first = start()
    first.close()
    content = first.path.read_bytes()
    assert start().path.name == "run_002.xdf"
    assert write_recording(open_recording(first.path), first.path).name == "run_003.xdf"
    assert first.path.read_bytes() == content
    with pytest.raises(InputError, match="cannot record to"):
        Recorder(first.path / "run.xdf", {}, print)


def test_threads_lose_and_reorder_nothing(start):
    recorder = start()

    def feed(name):
        recorder.add_stream(name, EEG)
        for at in range(0, 6000, 3):
            recorder.samples(name, chunk(at, 3))

    threads = [threading.Thread(target=feed, args=(name,)) for name in "abcd"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    recorder.close()
    for name in "abcd":
        assert_array_equal(source(recorder.path, name).read().x, chunk(0, 6000).x)


def test_samples_that_fit_no_description_cost_only_themselves(start, reports):
    recorder = start()
    recorder.samples("unknown", chunk(0, 2))
    recorder.samples("eeg", chunk(0, 2))
    recorder.close()
    assert (kinds(reports), source(recorder.path).samples) == (["recording_lost"], 2)


def test_rotation_gives_files_that_each_stand_alone_and_together_hold_all(start):
    recorder, sent = start(rotate_s=0.03), []

    def feed():
        sent.append(chunk(4 * len(sent), 4))
        recorder.samples("eeg", sent[-1])
        return len(sent) > 5 and recorder.path.name >= "run_004.xdf"

    wait_until(feed)
    recorder.close()
    paths = sorted(recorder.path.parent.iterdir())
    assert all(open_recording(path).header == HEADER for path in paths)
    whole = np.concatenate([source(path).read().x for path in paths])
    assert_array_equal(whole, chunk(0, 4 * len(sent)).x)


def test_a_file_that_is_deleted_is_followed_by_a_new_one(start, reports):
    recorder = start()
    recorder.path.unlink()
    wait_until(lambda: reports)
    recorder.samples("eeg", chunk(0, 2))
    recorder.close()
    assert (kinds(reports), source(recorder.path).samples) == (["recording_lost"], 2)


@pytest.mark.parametrize("fault", ["full", "slow"])
def test_a_bad_disk_is_reported_marks_its_loss_and_recovers(start, reports, monkeypatch, fault):
    healthy, refused, write = threading.Event(), threading.Event(), os.pwrite

    def pwrite(descriptor, data, offset):
        if not healthy.is_set():
            refused.set()
            if fault == "full":
                write(descriptor, data[:11], offset)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            healthy.wait()
        return write(descriptor, data, offset)

    monkeypatch.setattr(module, "QUEUE_BYTES", 100_000)
    recorder = start()
    recorder.samples("eeg", chunk(0, 10))
    wait_until(lambda: recorder.path.stat().st_size and open_recording(recorder.path).streams)
    monkeypatch.setattr(os, "pwrite", pwrite)
    recorder.samples("eeg", chunk(10, 10))
    assert refused.wait(30)
    for at in range(20, 10_000, 10):
        recorder.samples("eeg", chunk(at, 10))
    recorder.message("trigger.go", {"t_sample": 1001.0})
    wait_until(lambda: reports)
    assert ("No space left" if fault == "full" else "too slow") in reports[0][1]
    healthy.set()
    wait_until(lambda: len(reports) == 3)
    recorder.samples("eeg", chunk(10_000, 10))
    recorder.close()

    assert sorted(kinds(reports)) == ["recording_fault", "recording_lost", "recording_recovered"]
    recording, kept = open_recording(recorder.path), source(recorder.path).read().x[:, 0]
    messages = dict(recording.messages)
    assert "trigger.go" in messages
    assert 0 < messages["lost"]["samples"] == 10_010 - len(kept)
    assert_array_equal(kept, [*range(len(kept) - 10), *range(10_000, 10_010)])
    assert len(recording.warnings) == 1


@pytest.fixture
def held_then_full(start, monkeypatch):
    """A recorder with a full queue, whose disk holds a write until `answer` and then refuses."""
    asked, answer = threading.Event(), threading.Event()

    def pwrite(*_):
        asked.set()
        answer.wait()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    clock = SimpleNamespace(t=0.0, looks=0)

    def read_clock():
        clock.looks += threading.current_thread().name == "recorder-watch"
        return clock.t

    monkeypatch.setattr(module, "now", read_clock)
    monkeypatch.setattr(module, "QUEUE_BYTES", 100_000)
    monkeypatch.setattr(os, "pwrite", pwrite)
    recorder = start()
    assert asked.wait(60)
    for at in range(0, 10_000, 10):
        recorder.samples("eeg", chunk(at, 10))
    yield recorder, clock, answer
    answer.set()


def test_a_backlog_does_not_get_a_full_disk_called_slow(held_then_full, reports):
    recorder, clock, answer = held_then_full
    looks = clock.looks
    wait_until(lambda: clock.looks > looks + 3)
    answer.set()
    wait_until(lambda: reports)
    assert "No space left" in reports[0][1]
    assert "No space left" in recorder.fault


def test_a_driver_may_use_its_buffers_again_at_once(start):
    recorder, buffers, count = start(), chunk(0, 10), 30_000  # Several piles.
    for at in range(0, count, 10):
        buffers.t[:], buffers.x[:] = chunk(at, 10)
        recorder.samples("eeg", Chunk(buffers.t, buffers.x[:, ::-1]))
    recorder.close()
    (stream,) = (s for s in pyxdf.load_xdf(recorder.path)[0] if s["info"]["type"] == ["EEG"])
    assert_array_equal(stream["time_series"], chunk(0, count).x[:, ::-1])


def test_a_slow_disk_that_turns_out_full_is_reported_as_full(held_then_full, reports):
    _, clock, answer = held_then_full
    clock.t += 100
    wait_until(lambda: reports)
    answer.set()
    wait_until(lambda: len(reports) == 2, "the true cause", 20)
    assert kinds(reports) == ["recording_fault"] * 2
    assert "too slow" in reports[0][1] and "No space left" in reports[1][1]


def test_a_disk_that_answers_but_falls_behind_is_slow(start, reports, monkeypatch):
    write, recorder = os.pwrite, start()

    def pwrite(descriptor, data, offset):
        if "recording_fault" not in kinds(reports):
            for at in range(0, 7000, 10):  # Of 16 bytes each, so over half of the queue.
                recorder.samples("eeg", chunk(at, 10))
        return write(descriptor, data, offset)

    monkeypatch.setattr(module, "now", lambda: 0.0)  # So that no write is ever overdue.
    monkeypatch.setattr(module, "QUEUE_BYTES", 200_000)
    monkeypatch.setattr(os, "pwrite", pwrite)
    recorder.samples("eeg", chunk(0, 10))
    wait_until(lambda: "recording_recovered" in kinds(reports))
    assert "too slow" in dict(reports)["recording_fault"]


def test_a_disk_that_stays_full_leaves_a_whole_file_and_says_so(tmp_path):
    code = """
import resource, sys, threading, numpy as np
from reflexd.core.stream import Chunk, StreamInfo
from reflexd.formats.xdf.recorder import Recorder
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
told = threading.Event()
recorder = Recorder(sys.argv[1], {}, lambda kind, detail: (print(kind), told.set()))
recorder.add_stream("eeg", StreamInfo("a", ("a",), ("",), 100))
while not told.wait(0.01):
    recorder.samples("eeg", Chunk(np.zeros(30), np.zeros((30, 1))))
recorder.close()
"""
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.xdf"], text=True)
    assert printed.split() == ["recording_fault", "recording_lost"]
    assert open_recording(tmp_path / "a.xdf").warnings == ()


def test_after_kill_9_pyxdf_loads_all_but_the_last_second(tmp_path):
    code = """
import sys, time, numpy as np
from reflexd.core.clock import now
from reflexd.core.stream import Chunk, StreamInfo
from reflexd.formats.xdf.recorder import Recorder
recorder = Recorder(sys.argv[1], {}, lambda *_: None)
recorder.add_stream("eeg", StreamInfo("a", ("a",), ("",), 200))
for count in range(100_000):
    recorder.samples("eeg", Chunk(np.array([now()]), np.array([[count]])))
    print(count, flush=True)
    time.sleep(0.005)
"""
    command = [sys.executable, "-c", code, tmp_path / "a.xdf"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        next(line for line in child.stdout if int(line) == 300)
        child.kill()
        sent = int(b"300 ".join([b"", child.stdout.read()]).split()[-1]) + 1
    (stream,), _ = pyxdf.load_xdf(tmp_path / "a.xdf")
    kept = stream["time_series"][:, 0]
    assert_array_equal(kept, np.arange(len(kept)))
    assert len(kept) > sent - 200
    assert stream["time_stamps"][-1] < now()
