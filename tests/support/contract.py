"""The contract that every stage keeps."""

import itertools

import numpy as np

from reflexd.core.stream import Chunk, StreamInfo, empty_chunk, join_chunks


def stream(channels, rate_hz, unit="µV", name="test"):
    units = (unit,) * len(channels) if isinstance(unit, str) else tuple(unit)
    return StreamInfo(name, tuple(channels), units, float(rate_hz))


def chunk_of(x, rate_hz, start=0.0):
    x = np.ascontiguousarray(x, dtype=float).reshape(len(x), -1)
    return Chunk(start + np.arange(len(x)) / rate_hz, x)


def feed(stage, chunk, sizes):
    """Process `chunk` in pieces of the given sizes, repeated as needed."""
    pieces, start = [], 0
    for size in itertools.cycle(sizes):
        if start >= len(chunk.t):
            return join_chunks(pieces, len(stage.output.channels))
        pieces.append(stage.process(chunk.part(start, start + size)))
        start += size


def check_contract(make, chunk, tolerance=1e-9, interpolates=False):
    """`make()` builds a new stage; `chunk` is input well longer than twice its warm-up."""
    count, pristine = len(chunk.t), chunk.x.copy()
    stage = make()
    whole = stage.process(chunk)
    width = len(stage.output.channels)
    assert whole.x.shape == (len(whole.t), width)
    assert whole.x.dtype == np.float64 and whole.x.flags.c_contiguous
    assert len(stage.output.units) == width
    if interpolates:
        np.testing.assert_allclose(np.diff(whole.t), 1 / stage.output.rate_hz, 1e-6)
        assert chunk.t[0] <= whole.t[0] and whole.t[-1] <= chunk.t[-1]
    else:
        assert np.isin(whole.t, chunk.t).all(), "output rows carry input timestamps"
    expected_rows = count / stage.input.rate_hz * stage.output.rate_hz
    assert len(whole.t) <= expected_rows + 2
    assert len(whole.t) >= expected_rows - stage.warmup_s * stage.output.rate_hz - 2
    assert not np.isnan(whole.x[-1]).any()
    scale = np.max(np.abs(whole.x[np.isfinite(whole.x)])) or 1.0

    def same(result, why, rows=slice(None)):
        np.testing.assert_array_equal(result.t[rows], whole.t[rows], why)
        np.testing.assert_allclose(result.x[rows], whole.x[rows], 0, tolerance * scale, err_msg=why)

    assert make().process(empty_chunk(chunk.x.shape[1])).x.shape == (0, width)
    for sizes in ([1], [0, 7, 1, 0, 64], [5000], np.random.default_rng(0).integers(0, 90, 40)):
        same(feed(make(), chunk, sizes), f"chunks of {sizes}")

    stage.process(chunk.part(0, 13))
    stage.reset()
    same(stage.process(chunk), "reset equals new")

    cut = count * 2 // 3
    altered = chunk.x.copy()
    altered[cut:] = 1 - 3 * altered[cut:][::-1]
    past = slice(np.searchsorted(whole.t, chunk.t[cut - 1] + 1e-9, "right"))
    same(make().process(Chunk(chunk.t, altered)), "the future changes nothing", past)

    holed = chunk.x.copy()
    holed[count // 4 : count // 4 + 5] = np.nan
    assert not np.isnan(feed(make(), Chunk(chunk.t, holed), [32]).x[-1]).any(), "NaN passes"

    for output in range(min(width, 3)):
        others = np.setdiff1d(np.arange(chunk.x.shape[1]), stage.depends_on(output))
        broken = chunk.x.copy()
        broken[:, others] = np.nan
        column = make().process(Chunk(chunk.t, broken)).x[-1, output]
        assert not np.isnan(column), "an output survives the loss of undeclared channels"

    np.testing.assert_array_equal(chunk.x, pristine, "the input is never written to")
