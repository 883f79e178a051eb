"""WitMotion's 11-byte frames. Pure: bytes in, samples out."""

import math
import struct
from collections.abc import Sequence

from reflexd.core.units import GRAVITY
from reflexd.drivers.serial.base import Decoded

HEADER = 0x55
FRAME_BYTES = 11
ACCELERATION_FRAME, GYRO_FRAME = 0x51, 0x52
ACCELERATION_PER_COUNT = 16 * GRAVITY / 32768
ANGULAR_RATE_PER_COUNT = math.radians(2000) / 32768

OUTPUTS, RATE, BAUD, BANDWIDTH, KEY = 0x02, 0x03, 0x04, 0x1F, 0x69
UNLOCK = 0xB588
RATE_CODES = {1: 0x03, 2: 0x04, 5: 0x05, 10: 0x06, 20: 0x07, 50: 0x08, 100: 0x09, 125: 0x0A}
RATE_CODES[200] = 0x0B
BAUD_CODES = {115_200: 6, 9600: 2, 230_400: 7, 460_800: 8, 921_600: 9, 57_600: 5, 38_400: 4}
BAUD_CODES |= {19_200: 3, 4800: 1}
"""The likeliest first."""
BANDWIDTH_CODES = {256: 0, 184: 1, 94: 2, 44: 3, 21: 4, 10: 5, 5: 6}

_AXES = struct.Struct("<3h")
_SCALES = (ACCELERATION_PER_COUNT,) * 3 + (ANGULAR_RATE_PER_COUNT,) * 3
# 125 °/s from one sample to the next.
_ORDINARY_STEP = 2048


def encode(kind: int, words: Sequence[int]) -> bytes:
    body = struct.pack("<BB4h", HEADER, kind, *words)
    return body + bytes((sum(body) & 0xFF,))


def register_write(register: int, value: int) -> bytes:
    return struct.pack("<BBBH", 0xFF, 0xAA, register, value)


class WitMotionDecoder:
    """A sample is an acceleration frame and the angular-rate frame straight after it.

    One damaged frame in 256 passes the checksum. The second frame vouches for the first, and if
    its own values jump, it waits for the next.
    """

    modulus: int | None = None

    def __init__(self) -> None:
        self.frames = 0
        """Valid frames so far, of any type."""
        self._buffer = b""
        self._acceleration: tuple[int, ...] | None = None
        self._gyro: tuple[int, ...] | None = None
        self._cycle_bytes = 2 * FRAME_BYTES
        # Since the last sample:
        self._bytes = self._accelerations = self._gyros = 0
        self._damaged = False

    def decode(self, data: bytes) -> Decoded:
        buffer, at = self._buffer + data, 0
        rows: list[Sequence[float]] = []
        steps = []
        while len(buffer) - at >= FRAME_BYTES:
            valid = self._is_frame(buffer, at)
            if valid is None:
                break
            if not valid:
                found = buffer.find(HEADER, at + 1)
                skipped = (len(buffer) if found < 0 else found) - at
                self._bytes += skipped
                at += skipped
                self._acceleration, self._damaged = None, True
                continue
            kind, axes = buffer[at + 1], _AXES.unpack_from(buffer, at + 2)
            at += FRAME_BYTES
            self._bytes += FRAME_BYTES
            self.frames += 1
            self._accelerations += kind == ACCELERATION_FRAME
            self._gyros += kind == GYRO_FRAME
            if kind == GYRO_FRAME and self._acceleration:
                counts = self._acceleration + axes
                rows.append([n * scale for n, scale in zip(counts, _SCALES, strict=True)])
                steps.append(self._step())
                self._gyro = axes
            self._acceleration = axes if kind == ACCELERATION_FRAME else None
        self._buffer = buffer[at:]
        return rows, steps

    def _is_frame(self, buffer: bytes, at: int) -> bool | None:
        """None if it is too early to tell."""
        if not _adds_up(buffer, at):
            return False
        if buffer[at + 1] == ACCELERATION_FRAME or not self._is_doubtful(buffer, at):
            return True
        end = at + FRAME_BYTES
        return None if len(buffer) < end + FRAME_BYTES else _adds_up(buffer, end)

    def _is_doubtful(self, buffer: bytes, at: int) -> bool:
        if buffer[at + 1] != GYRO_FRAME:
            return self._damaged
        if self._gyro is None:
            return True
        axes = _AXES.unpack_from(buffer, at + 2)
        return max([abs(a - b) for a, b in zip(axes, self._gyro, strict=True)]) > _ORDINARY_STEP

    def _step(self) -> int:
        """No frame has a number: lone frames and damaged bytes hint at how many are missing."""
        step = max(self._accelerations, self._gyros)
        if self._damaged:
            step = max(step, math.ceil(self._bytes / self._cycle_bytes))
        elif step == 1:
            self._cycle_bytes = self._bytes
        self._bytes = self._accelerations = self._gyros = 0
        self._damaged = False
        return step if self._gyro else 1


def _adds_up(buffer: bytes, at: int) -> bool:
    starts = buffer[at] == HEADER and buffer[at + 1] >> 4 == 5
    return starts and sum(buffer[at : at + 10]) & 0xFF == buffer[at + 10]
