import re
import struct

import numpy as np
import pytest
import pyxdf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from reflexd.core.errors import InputError
from reflexd.core.recording import RecordedStream, Recording
from reflexd.core.stream import Chunk, Event, StreamInfo
from reflexd.formats import open_recording
from reflexd.formats.xdf import layout
from reflexd.formats.xdf.writer import Encoder, write_recording

INFO = StreamInfo("amp", ("a", "b"), ("µV", "µV"), 100.0, "EEG")


def pieces(count, rows):
    """A recording as the recorder writes it, a batch at a time."""
    encoder = Encoder({"rig": "version = 1"})
    encoder.describe("eeg", INFO, stage=False)
    found = [encoder.take()]
    for batch in range(count):
        index = np.arange(batch * rows, (batch + 1) * rows)
        encoder.samples("eeg", Chunk(index / 100, np.column_stack([index, index]).astype("f4")))
        encoder.marks([Event(batch, "mark")])
        encoder.messages([(batch, "event", {"batch": batch})])
        found.append(encoder.take())
    encoder.end()
    return [*found, encoder.take()]


def as_foreign(content):
    return content.replace(b"reflexd>", b"another>")


def opened(folder, content):
    (folder / "streams.xdf").write_bytes(content)
    return open_recording(folder / "streams.xdf")


def values(recording):
    eeg = [stream for stream in recording.streams if stream.info.name == "amp"]
    return eeg[0].read().x[:, 0].tolist() if eeg else []


def test_a_cut_at_any_byte_keeps_every_complete_chunk(tmp_path):
    parts = pieces(3, 2)
    content = b"".join(parts)
    ends = [content.index(struct.pack("<dff", i / 100, i, i)) + 16 for i in (1, 3, 5)]
    for size in range(content.index(layout.boundary()), len(content)):
        complete = sum(end <= size for end in ends)
        assert values(opened(tmp_path, content[:size])) == list(range(2 * complete)), size
    for size in range(content.index(layout.boundary())):
        with pytest.raises(InputError):
            opened(tmp_path, content[:size])


@pytest.mark.parametrize("whose", [bytes, as_foreign])
@pytest.mark.parametrize("place", [20_000, 20_333, 31_007])
def test_reading_resumes_after_4_kb_of_zeros(tmp_path, whose, place):
    content = whose(b"".join(pieces(60, 50)))
    recording = opened(tmp_path, content[:place] + bytes(4096) + content[place + 4096 :])
    kept = values(recording)
    assert (kept[0], kept[-1], np.sum(np.diff(kept) != 1)) == (0, 2999, 1)
    assert len(kept) >= 3000 - 6 * 50
    assert "damaged" in recording.warnings[0]
    assert np.diff(recording.streams[0].read().t).max() > 1


@pytest.mark.parametrize("whose", [bytes, as_foreign])
def test_zeros_that_begin_in_a_chunks_last_sample_are_not_read_as_its_value(tmp_path, whose):
    content = whose(b"".join(pieces(60, 50)))
    place = content.index(struct.pack("<dff", 14.99, 1499, 1499)) + 8
    kept = values(opened(tmp_path, content[:place] + bytes(4096) + content[place + 4096 :]))
    assert kept[-1] == 2999 and (np.diff(kept) > 0).all()


def test_a_real_file_with_damage_and_half_a_footer_loads(data, tmp_path):
    content = (data / "formats/clock_resets.xdf").read_bytes()
    recording = opened(tmp_path, content[:300_000] + bytes(4096) + content[304_096:-500])
    assert 26_500 < recording.streams[1].samples < 27_815
    assert [re.search("cut short|damaged", w)[0] for w in recording.warnings[:2]] == [
        "cut short",
        "damaged",
    ]


def test_foreign_times_agree_with_pyxdf(data):
    path = data / "formats/1_resting_open.xdf"
    (eeg, markers), _ = pyxdf.load_xdf(path)
    recording = open_recording(path)
    assert_array_equal(recording.streams[0].read().x, eeg["time_series"])
    assert_allclose(recording.streams[0].read().t, eeg["time_stamps"], atol=0.004, rtol=0)
    assert_array_equal([event.t for event in recording.events], markers["time_stamps"])


def test_a_wandering_rate_is_followed_more_closely_than_by_one_line(data):
    path = data / "formats/clock_resets.xdf"
    stamped, lined = (
        pyxdf.load_xdf(path, dejitter_timestamps=even)[0][1]["time_stamps"] for even in (0, 1)
    )
    ours = open_recording(path).streams[1].read().t
    assert abs(ours - stamped).mean() < 0.7 * abs(lined - stamped).mean()


def test_foreign_markers_keep_their_times_whatever_rate_they_declare(tmp_path):
    info = StreamInfo("cues", ("a",), ("",), 0.0, "Markers", text=True)
    header = layout.stream_header(1, layout.SOURCE, "cues", info, layout.STRING)
    header = header.replace(b"srate>0<", b"srate>9<").replace(b">true<", b">none<")
    samples = layout.text_samples(1, [(1.0, ["a"]), (1.01, ["b"]), (1.9, ["c"])])
    recording = opened(tmp_path, as_foreign(layout.file_header({}, "") + header + samples))
    assert [event.t for event in recording.events] == [1.0, 1.01, 1.9]
    assert recording.streams[0].info.rate_hz == 0


def test_a_newer_layout_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"version 2.*Upgrade"):
        opened(tmp_path, b"".join(pieces(1, 1)).replace(b'"version": 1', b'"version": 2'))


def test_a_written_recording_reads_back_the_same(tmp_path):
    chunk = Chunk(np.arange(9000) / 100, np.random.default_rng(0).normal(size=(9000, 2)))
    cues = StreamInfo("cues", ("a",), ("",), 0.0, "Markers", text=True)
    streams = (
        RecordedStream.in_memory(INFO, chunk),
        RecordedStream(cues, 2, 1, 2, lambda: iter(())),
    )
    written = Recording("", streams, (Event(1, "a"), Event(2, "b", 0.5)), (("event", {"a": 1}),))
    read = open_recording(write_recording(written, tmp_path / "take.xdf"))
    assert [(s.info, s.source) for s in read.streams] == [(INFO, None), (cues, None)]
    assert (read.events, read.messages) == (written.events, written.messages)
    assert_array_equal(read.streams[0].read().x, chunk.x)


PARTS = pieces(6, 5)
WHOLE = b"".join(PARTS)


@settings(max_examples=300)
@given(
    whose=st.sampled_from([bytes, as_foreign]),
    place=st.integers(0, len(WHOLE)),
    lost=st.integers(0, 40),
    added=st.binary(max_size=40),
)
def test_any_loss_or_insertion_costs_only_its_surroundings(
    tmp_path_factory, whose, place, lost, added
):
    content = whose(WHOLE)
    streams_known = place >= len(PARTS[0] + PARTS[1])
    try:
        damaged = content[:place] + added + content[place + lost :]
        recording = opened(tmp_path_factory.getbasetemp(), damaged)
        kept = set(values(recording))
    except InputError:
        assert not streams_known
        return
    if streams_known:
        assert len(kept & set(range(30))) >= 15
