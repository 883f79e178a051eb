"""How a rig describes a device of its own."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from reflexd.drivers.serial.base import MAX_BAUD, MAX_RATE_HZ, PortSettings

MAX_FIELDS = 256

FieldType = Literal["u8", "i8", "u16", "i16", "u24", "i24", "u32", "i32", "f32", "f64"]
Checksum = Literal["sum8", "xor8", "crc16-modbus", "crc16-ccitt"]
Position = Annotated[int, Field(ge=1, le=MAX_FIELDS)]

_ONLY_FOR = {"text": ("delimiter",), "binary": ("fields", "byte_order", "footer", "checksum_from")}


class GenericSettings(PortSettings):
    """Each output is `matrix @ (raw * scale + offset)`."""

    baud: int = Field(115_200, ge=300, le=MAX_BAUD)
    """The baud rate. Bytes have 8 bits, no parity and one stop bit."""
    rate_hz: float | None = Field(None, ge=1, le=MAX_RATE_HZ)
    """Samples a second. By default it is measured, and may differ from run to run."""
    format: Literal["text", "binary"] = "text"
    """Lines of numbers, or frames of one length."""
    delimiter: str | None = Field(None, min_length=1, max_length=8)
    """What separates a line's numbers. By default a semicolon, tab, comma or spaces."""
    header: str = Field("", max_length=64)
    """What starts a sample: text such as "$DATA," or, for frames, bytes such as "AA 55"."""
    fields: tuple[FieldType, ...] = Field((), max_length=MAX_FIELDS)
    """The type of each number in a frame, in order."""
    byte_order: Literal["little", "big"] = "little"
    """Of a frame's numbers and checksum."""
    checksum: Checksum | None = None
    """It follows a frame's fields. In a line it is hexadecimal, after a closing `*`."""
    checksum_from: int = Field(0, ge=0)
    """How many of a frame's first bytes the checksum leaves out."""
    footer: str = Field("", max_length=64)
    """The bytes that end a frame, such as "0D 0A"."""
    counter: Position | None = None
    """Which number, from 1, counts the samples. It reveals every loss, and is not a channel."""
    keep: tuple[Position, ...] | None = Field(None, min_length=1, max_length=MAX_FIELDS)
    """Which numbers, from 1, are data. By default, all but the counter."""
    scale: float | tuple[float, ...] = 1.0
    """Multiplies the raw data: one factor for all, or a list in order."""
    offset: float | tuple[float, ...] = 0.0
    """Is added after scaling: one for all, or a list in order."""
    matrix: tuple[tuple[float, ...], ...] | None = Field(None, min_length=1, max_length=MAX_FIELDS)
    """The calibration: a row for each channel, and a column for each number kept."""
    start: str = Field("", max_length=256)
    """Sent to make the device begin: text or, for frames, bytes as in `header`."""
    stop: str = Field("", max_length=256)
    """Sent before the port is closed, written like `start`."""

    @field_validator("matrix")
    @classmethod
    def _rectangular(cls, matrix: Any) -> Any:
        if matrix and (len({len(row) for row in matrix}) > 1 or not matrix[0]):
            raise ValueError("every row needs the same number of values, one for each number kept")
        return matrix

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        other = "binary" if self.format == "text" else "text"
        for key in _ONLY_FOR[other]:
            if key in self.model_fields_set:
                raise ValueError(f'{key} needs format = "{other}". Set that, or remove {key}')
        if self.delimiter and any(c.isdigit() or c in ".-+\r\n" for c in self.delimiter):
            raise ValueError("the delimiter cannot be part of a number or a line end. Change it")
        for key in ("header", "footer", "start", "stop"):
            self.bytes_of(key)
        if self.format == "binary":
            self._check_frame()
        return self

    def _check_frame(self) -> None:
        if not (self.bytes_of("header") and self.fields):
            raise ValueError(
                'a frame needs a header and fields, such as header = "AA 55" and '
                'fields = ["i16", "i16"]'
            )
        if self.checksum_from and not self.checksum:
            raise ValueError("checksum_from has no effect without checksum. Add that, or remove it")
        if self.checksum_from > len(self.bytes_of("header")) + 4:
            raise ValueError("checksum_from leaves the frame's data unchecked. Lower it")
        self.kept(len(self.fields))
        if self.counter and self.fields[self.counter - 1].startswith("f"):
            raise ValueError("the counter must be a field of whole numbers, such as u8")

    def bytes_of(self, key: str) -> bytes:
        text: str = getattr(self, key)
        if self.format == "text":
            return text.encode()
        try:
            return bytes.fromhex(text.lower().replace("0x", "").replace(",", " "))
        except ValueError:
            raise ValueError(f'write {key} as bytes such as "AA 55", not "{text}"') from None

    def kept(self, count: int) -> list[int]:
        """The indices of the data among a sample's `count` numbers. All else must fit them."""
        for key, positions in (("keep", self.keep or ()), ("counter", (self.counter or 1,))):
            if max(positions, default=0) > count:
                raise ValueError(
                    f"{key} names number {max(positions)}, but a sample has {count}. Correct it"
                )
        kept = [n - 1 for n in self.keep or range(1, count + 1) if self.keep or n != self.counter]
        if not kept:
            raise ValueError("a sample holds nothing but its counter. Remove counter")
        lists = {"scale": self.scale, "offset": self.offset}
        lists["each row of matrix"] = self.matrix[0] if self.matrix else 0.0
        for key, values in lists.items():
            if isinstance(values, tuple) and len(values) != len(kept):
                raise ValueError(
                    f"{key} has {len(values)} values, but a sample has {len(kept)} numbers of "
                    "data. Give one for each, or choose the numbers with keep"
                )
        outputs = len(self.matrix or kept)
        if self.channels and len(self.channels) != outputs:
            cause = "matrix has that many rows" if self.matrix else "or choose numbers with keep"
            raise ValueError(
                f"channels has {len(self.channels)} labels, but there are {outputs} channels. "
                f"Give {outputs} labels ({cause})"
            )
        return kept
