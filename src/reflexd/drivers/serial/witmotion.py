"""The `witmotion` driver: an IMU that speaks WitMotion's standard serial protocol."""

from dataclasses import replace
from typing import Literal, Self

from pydantic import Field, model_validator

from reflexd.core.errors import Unavailable
from reflexd.core.stream import StreamInfo
from reflexd.core.units import ACCELERATION, ANGULAR_RATE
from reflexd.drivers.serial import witmotion_frames as wit
from reflexd.drivers.serial.base import MAX_BAUD, PortSettings, SerialDriver
from reflexd.drivers.serial.port import Port

CHANNELS = ("acc_x", "acc_y", "acc_z", "gyro_x", "gyro_y", "gyro_z")

_FAST_BAUD = 115_200
_ACCELERATION_AND_GYRO = 0x06
_BITS_PER_SAMPLE = 2 * wit.FRAME_BYTES * 10
_SEARCH_S = 0.3


class WitMotionSettings(PortSettings):
    baud: int | None = Field(None, ge=300, le=MAX_BAUD)
    """The sensor's baud rate. By default it is found, and raised to 115200 if it is too low."""
    rate_hz: Literal[10, 20, 50, 100, 125, 200] = 200
    """The rate to ask for. The stream has the rate that the sensor then really sends at."""
    configure: bool = True
    """Set the outputs, rate and bandwidth until the sensor loses power. If false, only listen."""

    @model_validator(mode="after")
    def _can_be_met(self) -> Self:
        if "rate_hz" in self.model_fields_set:
            if not self.configure:
                raise ValueError("rate_hz has no effect with configure = false. Remove one")
            if self.baud and not _carries(self.baud, self.rate_hz):
                raise ValueError(
                    f"{self.baud} baud cannot carry {self.rate_hz} Hz. Remove baud, so that it "
                    "is raised, or lower rate_hz"
                )
        return self


class WitMotionDriver(SerialDriver[WitMotionSettings]):
    """A WitMotion IMU: acceleration and angular rate."""

    Settings = WitMotionSettings
    _last_baud = _FAST_BAUD

    def _start(self) -> StreamInfo:
        settings = self.settings
        port = self._open(settings.baud or self._last_baud)
        self._find_baud(port)
        if settings.configure:
            self._configure(port)
        self._last_baud = port.baud
        port.collect(0.1)  # What was sent before now is old, or at the old rate.
        rate_hz = self._listen(wit.WitMotionDecoder(), None)
        asked = "rate_hz" in settings.model_fields_set
        if settings.configure and rate_hz != settings.rate_hz and (asked or rate_hz < 50):
            self.report(
                "rate_differs",
                f"the sensor sends at {rate_hz:g} Hz, not {settings.rate_hz} Hz. Set its rate and "
                "115200 baud with WitMotion's own software, save, and switch it off and on.",
            )
        info = self._describe(
            "witmotion", CHANNELS, (ACCELERATION,) * 3 + (ANGULAR_RATE,) * 3, "IMU"
        )
        scales = (wit.ACCELERATION_PER_COUNT,) * 3 + (wit.ANGULAR_RATE_PER_COUNT,) * 3
        return replace(info, rails=tuple(32767 * scale for scale in scales))

    def _find_baud(self, port: Port) -> None:
        given = self.settings.baud
        for baud in [given] if given else dict.fromkeys([port.baud, *wit.BAUD_CODES]):
            port.set_baud(baud)
            if _hears_frames(port, 2.5 if given else _SEARCH_S):
                return
        raise Unavailable(
            f"no WitMotion frames arrive on {port.path} at {given or 'any'} baud"
            f"{'. Remove baud to have it found, or check' if given else ' rate. Check'} the port, "
            "the power and that TX goes to RX. Modbus and Bluetooth LE models are not supported."
        )

    def _configure(self, port: Port) -> None:
        """Nothing is saved, so the sensor's own settings return with its next power-up."""
        _write(port, wit.OUTPUTS, _ACCELERATION_AND_GYRO)
        if self.settings.baud is None and not _carries(port.baud, self.settings.rate_hz):
            before = port.baud
            _write(port, wit.BAUD, wit.BAUD_CODES[_FAST_BAUD])
            port.set_baud(_FAST_BAUD)
            if not _hears_frames(port, 2 * _SEARCH_S):
                port.set_baud(before)
        possible = [hz for hz in wit.RATE_CODES if _carries(port.baud, hz)]
        rate_hz = min(self.settings.rate_hz, max(possible, default=1))
        # The widest filter that does not alias: a narrow one delays every sample.
        bandwidth_hz = max((hz for hz in wit.BANDWIDTH_CODES if hz <= rate_hz / 2), default=5)
        _write(port, wit.BANDWIDTH, wit.BANDWIDTH_CODES[bandwidth_hz])
        _write(port, wit.RATE, wit.RATE_CODES[rate_hz])

    def _nominal_rate(self, measured_hz: float) -> float:
        nearest = min(wit.RATE_CODES, key=lambda hz: abs(measured_hz / hz - 1))
        if abs(measured_hz / nearest - 1) < 0.08:
            return float(nearest)
        return super()._nominal_rate(measured_hz)

    def _why_no_samples(self, received: bytes) -> str:
        return (
            f"the sensor on {self.settings.port} does not send both acceleration and angular "
            "rate. Turn both on with WitMotion's own software."
        )


def _carries(baud: int, rate_hz: float) -> bool:
    return rate_hz * _BITS_PER_SAMPLE <= 0.9 * baud


def _hears_frames(port: Port, wait_s: float) -> bool:
    def has_frames(data: bytes) -> bool:
        decoder = wit.WitMotionDecoder()
        decoder.decode(data[-512:])
        return decoder.frames >= 3

    port.read(0)  # This came at the previous baud rate.
    return has_frames(port.collect(wait_s, has_frames))


def _write(port: Port, register: int, value: int) -> None:
    for command in (wit.register_write(wit.KEY, wit.UNLOCK), wit.register_write(register, value)):
        port.write(command)
        port.collect(0.025)  # The sensor takes one command at a time, and confirms none.
