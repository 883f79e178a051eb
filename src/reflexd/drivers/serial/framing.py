"""Text lines and binary frames as a rig describes them. Pure: bytes in, numbers out."""

import binascii
import math
import operator
import re
import struct
from collections.abc import Callable, Sequence
from functools import reduce

from reflexd.drivers.serial.layout import MAX_FIELDS, GenericSettings

MAX_LINE_BYTES = 8192

Record = tuple[Sequence[float], int]
"""A sample's numbers, and how many samples seem to have been damaged just before it."""

_LINE_END = re.compile(rb"[\r\n]")
_AGREEING_LINES = 3


def _modbus_entry(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return crc


_MODBUS = [_modbus_entry(byte) for byte in range(256)]

CHECKSUMS: dict[str | None, tuple[int, Callable[[bytes], int]]] = {
    None: (0, lambda data: 0),
    "sum8": (1, lambda data: sum(data) & 0xFF),
    "xor8": (1, lambda data: reduce(operator.xor, data, 0)),
    "crc16-modbus": (
        2,
        lambda data: reduce(lambda crc, b: crc >> 8 ^ _MODBUS[(crc ^ b) & 0xFF], data, 0xFFFF),
    ),
    "crc16-ccitt": (2, lambda data: binascii.crc_hqx(data, 0xFFFF)),
}
"""Each one's width in bytes, and its function."""


class Lines:
    """Learns how many numbers a line has from the first lines that agree, and holds to that."""

    def __init__(self, settings: GenericSettings) -> None:
        self.count = 0
        self.labels: tuple[str, ...] = ()
        """From lines such as `Fx:1.5,Fy:2`."""
        self._header = settings.bytes_of("header")
        self._delimiter = settings.delimiter.encode() if settings.delimiter else None
        self._width, self._checksum = CHECKSUMS[settings.checksum]
        self._tail = b""
        self._whole = False  # The first line may have lost its beginning.
        self._candidates: list[Sequence[float]] = []
        self._damaged = 0

    def feed(self, data: bytes) -> list[Record]:
        *lines, self._tail = _LINE_END.split(self._tail + data)
        records: list[Record] = []
        for line in lines:
            whole, self._whole = self._whole, True
            if whole and not line.strip():
                continue
            numbers = self._numbers(line) if whole and len(line) <= MAX_LINE_BYTES else None
            if not self.count:
                records += self._learn(line, numbers)
            elif numbers and len(numbers) == self.count:
                records.append((numbers, self._damaged))
                self._damaged = 0
            else:  # With its end lost, a line runs into the next.
                self._damaged += math.ceil(len(numbers) / self.count) if numbers else 1
        if len(self._tail) > MAX_LINE_BYTES:
            self._tail, self._whole = b"", False
        return records

    def encode(self, numbers: Sequence[float]) -> bytes:
        body = (self._delimiter or b",").join(b"%.10g" % number for number in numbers)
        line = self._header + body
        if self._width:
            line += b"*%0*X" % (2 * self._width, self._checksum(line.removeprefix(b"$")))
        return line + b"\r\n"

    def _learn(self, line: bytes, numbers: list[float] | None) -> list[Record]:
        if not numbers:
            return []
        if self._candidates and len(numbers) != len(self._candidates[0]):
            self._candidates.clear()
        self._candidates.append(numbers)
        if len(self._candidates) < _AGREEING_LINES:
            return []
        self.count = len(numbers)
        labels = [field.rpartition(b":")[0].strip() for field in self._fields(line)]
        if all(labels) and len(set(labels)) == self.count:
            self.labels = tuple(label.decode(errors="replace") for label in labels)
        return [(candidate, 0) for candidate in self._candidates]

    def _numbers(self, line: bytes) -> list[float] | None:
        try:
            if self._width:
                body, _, stated = line.rpartition(b"*")
                if int(stated, 16) != self._checksum(body.removeprefix(b"$")):  # As in NMEA.
                    return None
            if not line.startswith(self._header):
                return None
            texts = [field.rpartition(b":")[2] for field in self._fields(line)]
            numbers = [float(text.replace(b",", b".").replace(b"_", b"?")) for text in texts]
        except ValueError:
            return None
        return None if len(numbers) > MAX_FIELDS or any(map(math.isinf, numbers)) else numbers

    def _fields(self, line: bytes) -> list[bytes]:
        line = (line.rpartition(b"*")[0] if self._width else line)[len(self._header) :]
        line = line.replace(b": ", b":")
        delimiter = self._delimiter or next((d for d in (b";", b"\t", b",") if d in line), b" ")
        if delimiter == b" ":
            return line.split()
        fields = line.strip().removesuffix(delimiter).split(delimiter)
        return [field.strip().rstrip(b",") for field in fields]


class Frames:
    """Finds frames by their header, checksum and footer.

    After damage, a frame counts only once the next one is whole too. With neither checksum nor
    footer, every frame waits for the next header, as nothing else shows that it is complete.
    """

    labels: tuple[str, ...] = ()

    def __init__(self, settings: GenericSettings) -> None:
        self.count = len(settings.fields)
        self._header, self._footer = settings.bytes_of("header"), settings.bytes_of("footer")
        self._order = settings.byte_order
        self._width, self._checksum = CHECKSUMS[settings.checksum]
        self._from = settings.checksum_from
        self._fields: list[tuple[str, int, int]] = []
        end = len(self._header)
        for field in settings.fields:
            start, end = end, end + int(field[1:]) // 8
            self._fields.append((field[0], start, end))
        self._body = end
        self.size = end + self._width + len(self._footer)
        self._buffer = b""
        self._aligned = False
        self._skipped = 0

    def feed(self, data: bytes) -> list[Record]:
        buffer, at, size = self._buffer + data, 0, self.size
        records: list[Record] = []
        while len(buffer) - at >= size:
            valid = self._is_whole(buffer[at : at + size])
            if valid and not self._aligned:
                if len(buffer) - at < 2 * size:
                    break
                valid = self._is_whole(buffer[at + size : at + 2 * size])
            elif valid and not (self._width or self._footer):
                if len(buffer) - at < size + len(self._header):
                    break
                valid = buffer.startswith(self._header, at + size)
            self._aligned = valid
            if valid:
                records.append((self._numbers(buffer[at : at + size]), -(-self._skipped // size)))
                self._skipped = 0
                at += size
            else:
                found = buffer.find(self._header[0], at + 1)
                skipped = (len(buffer) if found < 0 else found) - at
                self._skipped += skipped
                at += skipped
        self._buffer = buffer[at:]
        return records

    def encode(self, numbers: Sequence[float]) -> bytes:
        """Whole numbers wrap around at the limits of their type."""
        frame = self._header
        for (kind, start, end), number in zip(self._fields, numbers, strict=True):
            if kind == "f":
                frame += struct.pack(self._float_format(end - start), number)
            else:
                frame += (round(number) % 256 ** (end - start)).to_bytes(end - start, self._order)
        checksum = self._checksum(frame[self._from :]).to_bytes(self._width, self._order)
        return frame + checksum + self._footer

    def _is_whole(self, frame: bytes) -> bool:
        stated = int.from_bytes(frame[self._body : self._body + self._width], self._order)
        return (
            frame.startswith(self._header)
            and frame.endswith(self._footer)
            and stated == self._checksum(frame[self._from : self._body])
        )

    def _numbers(self, frame: bytes) -> list[float]:
        return [
            struct.unpack_from(self._float_format(end - start), frame, start)[0]
            if kind == "f"
            else int.from_bytes(frame[start:end], self._order, signed=kind == "i")
            for kind, start, end in self._fields
        ]

    def _float_format(self, size: int) -> str:
        return ("<" if self._order == "little" else ">") + ("f" if size == 4 else "d")


def framing(settings: GenericSettings) -> Lines | Frames:
    return Lines(settings) if settings.format == "text" else Frames(settings)
