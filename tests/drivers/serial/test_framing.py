import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reflexd.core.errors import InputError
from reflexd.drivers.serial.framing import CHECKSUMS, MAX_LINE_BYTES, framing
from reflexd.drivers.serial.generic import GenericDecoder
from tests.drivers.serial.support import damaged, damages, decode_all, settings_of, splits

FRAME = {"format": "binary", "header": "AA 55", "fields": ["u8", "i16", "i24", "f32"], "counter": 1}
CHECKED = {
    "nmea": {"header": "$F,", "checksum": "crc16-ccitt", "counter": 1},
    "crc": {**FRAME, "checksum": "crc16-modbus", "byte_order": "big", "checksum_from": 2},
    "sum": {**FRAME, "checksum": "sum8", "footer": "0x0D, 0x0A"},
}
LAYOUTS = {**CHECKED, "plain": {"counter": 1}, "bare": FRAME}
ROWS = [(0x55AA - n, -70000 * n, n / 4) for n in range(30)]


def decoder(**keys):
    return GenericDecoder(settings_of("serial", **keys))


def stream(keys):
    encode = framing(settings_of("serial", **keys)).encode
    first = b"" if "format" in keys else b"\n"
    return first + b"".join(encode([240 + n, *row]) for n, row in enumerate(ROWS))


@pytest.mark.parametrize(
    ("name", "value"),
    [("sum8", 0xDD), ("xor8", 0x31), ("crc16-modbus", 0x4B37), ("crc16-ccitt", 0x29B1)],
)
def test_checksums_give_their_published_check_values(name, value):
    assert CHECKSUMS[name][1](b"123456789") == value


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        (b"1.5,-2,300\n", {}),
        (b"1.5, -2, 3e2,\r\n", {}),
        (b"1,5;-2;300\r", {}),
        (b"1,5\t-2\t300\t\r\n\r\n", {}),
        (b"  1.5   -2 +300 \n", {}),
        (b"a: 1.5 b: -2 c: 300\n", {}),
        (b"a:1.5,\tb:-2,\tc:300\n", {}),
        (b"1,5 -2 300\n", {"delimiter": " "}),
        (b"1.5|-2|300\n", {"delimiter": "|"}),
        (b"#7,8\nD 1.5,-2,300\n", {"header": "D "}),
        (b"$F,1.5,-2,300*40\r\n", {"header": "$F,", "checksum": "xor8"}),
        (b"99,300,1.5,-2\n", {"keep": [3, 4, 2]}),
    ],
)
def test_lines_as_devices_print_them(line, keys):
    line = line.replace(b"*40", b"*%02x" % np.bitwise_xor.reduce(list(b"F,1.5,-2,300")))
    rows, _ = decode_all(decoder(**keys), b"5,-2,300\nHX711 ready\n2024\n" + line * 5)
    assert rows == [(1.5, -2, 300)] * 5


def test_a_frame_written_out_by_its_layout():
    keys = {"format": "binary", "header": "A5", "fields": ["i24", "u16", "f32"], "footer": "5A"}
    frame = bytes.fromhex("a5 fffffe 0102 3fc00000 5a")
    assert decode_all(decoder(**keys, byte_order="big"), frame * 2)[0] == [(-2, 258, 1.5)] * 2


def test_scale_then_offset_then_matrix():
    calibrated = decoder(scale=[2, 10], offset=[1, -5], matrix=[[1, 1], [1, -1], [0, 0.5]])
    assert decode_all(calibrated, b"\n" + b"3,4\n" * 3)[0] == [(42, -28, 17.5)] * 3


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([254, 255, 0, 1], [1, 1, 1, 1]),
        ([98, 99, 0, 4], [1, 1, 1, 4]),
        ([254, 255, 256, 700], [1, 1, 1, 444]),
        ([70, 71, 0, 1], [1, 1, 2, 1]),
    ],
)
def test_a_counter_in_text_wraps_skips_or_restarts(counts, expected):
    data = b"\n" + b"".join(b"%d,5\n" % count for count in counts)
    assert decode_all(decoder(counter=1), data)[1] == expected


def test_an_endless_line_is_dropped_and_takes_no_memory():
    lines = decoder()
    decode_all(lines, b"\n" + b"1,2\n" * 3)
    for _ in range(100):
        assert lines.decode(b"7" * 1000) == ([], [])
        assert len(lines.framing._tail) <= MAX_LINE_BYTES
    assert decode_all(lines, b",8\n1_0,2\ninf,2\n3,4\n") == ([(3, 4)], [4])


@pytest.mark.parametrize("layout", LAYOUTS)
@given(sizes=splits)
def test_any_split_gives_every_sample(layout, sizes):
    rows, steps = decode_all(decoder(**LAYOUTS[layout]), stream(LAYOUTS[layout]), sizes)
    assert rows == (ROWS[:-1] if layout == "bare" else ROWS)
    assert set(steps) == {1}


@pytest.mark.parametrize("layout", [*CHECKED, "bare"])
@settings(max_examples=150)
@given(damage=damages(14, 11), sizes=splits)
def test_damage_passes_no_garbage_and_is_counted(layout, damage, sizes):
    keys = LAYOUTS[layout]
    rows, steps = decode_all(decoder(**keys), damaged(stream(keys), damage), sizes)
    numbers = [ROWS.index(row) for row in rows]
    assert len(numbers) >= 26
    assert steps[1:] == np.diff(numbers).tolist()


@given(damage=damages(14, 40), sizes=splits)
def test_unchecked_lines_recover_after_damage(damage, sizes):
    rows, steps = decode_all(decoder(counter=1), damaged(stream({}), damage), sizes)
    assert rows[-10:] == ROWS[-10:] and min(steps) >= 1


@pytest.mark.parametrize("layout", LAYOUTS)
@given(junk=st.binary(max_size=200))
def test_any_bytes_are_survived(layout, junk):
    data = stream(LAYOUTS[layout])
    assert ROWS[-2] in decode_all(decoder(**LAYOUTS[layout]), data + junk + data)[0][-2:]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fields": ["u8"]}, 'fields needs format = "binary"'),
        ({**FRAME, "delimiter": ","}, 'delimiter needs format = "text"'),
        ({"format": "binary"}, "a frame needs a header and fields"),
        ({**FRAME, "header": "AZ"}, 'write header as bytes such as "AA 55"'),
        ({**FRAME, "fields": ["int16"]}, "fields: expected 'u8'"),
        ({**FRAME, "fields": ["u8"] * 257}, "at most 256"),
        ({**FRAME, "counter": 4}, "whole numbers"),
        ({**FRAME, "keep": [9]}, "keep names number 9, but a sample has 4"),
        ({**FRAME, "scale": [1, 2]}, "scale has 2 values, but a sample has 3"),
        ({**FRAME, "channels": ["a"]}, "channels has 1 labels, but there are 3"),
        ({**FRAME, "checksum_from": 2}, "no effect without checksum"),
        ({"matrix": [[1, 2], [3]]}, "every row needs the same number"),
        ({"delimiter": "."}, "cannot be part of a number"),
        ({"rate_hz": 1e6}, "rate_hz: expected less than or equal to 20000"),
    ],
)
def test_a_wrong_description_is_explained(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        settings_of("serial", **keys)
