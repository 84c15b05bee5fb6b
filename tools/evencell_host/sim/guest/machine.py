"""`machine`, as far as a board file and the firmware need it."""

import link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from link import Into, Out

PWRON_RESET = 1
WDT_RESET = 3


def _check(result: int) -> None:
    if result < 0:
        raise OSError(-result)


def reset() -> None:
    link.call("reset")


def reset_cause() -> int:
    return link.call("reset_cause")


class _Memory:
    def __setitem__(self, address: int, value: int) -> None:
        link.call("write_register", address, value)


mem32 = _Memory()


class WDT:
    def __init__(self, id: int = 0, timeout: int = 5000) -> None:
        if link.call("watchdog", timeout) < 0:
            raise ValueError("timeout exceeds 8388")

    def feed(self) -> None:
        link.call("watchdog")


class Pin:
    IN = 0
    OUT = 1
    OPEN_DRAIN = 2
    ALT = 3
    ALT_SPI = 1
    ALT_PIO0 = 6
    PULL_UP = 1
    PULL_DOWN = 2

    def __init__(self, id: int, mode: int = -1, pull: int | None = None, *, value: int | None = None) -> None:
        self.id = id
        self._mode = self.IN
        self._pull = pull
        self._level = 0
        if mode >= 0:
            self.init(mode, pull, value=value)

    def init(self, mode: int, pull: int | None = None, *, value: int | None = None, alt: int = 0) -> None:
        if mode == self.ALT or self._mode == self.ALT:
            link.call("pin_function", self.id, alt)
        self._mode = mode
        self._pull = pull
        self.value(self._level if value is None else value)

    def value(self, level: int | None = None) -> int | None:
        if level is None:
            return link.call("pin_read", self.id, self._pull == self.PULL_UP)
        self._level = 1 if level else 0
        floats = self._mode == self.IN or (self._mode == self.OPEN_DRAIN and level)
        if self._mode != self.ALT:
            link.call("pin_drive", self.id, -1 if floats else self._level)
        return None

    __call__ = value

    def on(self) -> None:
        self.value(1)

    def off(self) -> None:
        self.value(0)


class ADC:
    def __init__(self, pin: "Pin | int") -> None:
        self._pin = pin.id if isinstance(pin, Pin) else pin

    def read_u16(self) -> int:
        return link.call("adc", self._pin)


class PWM:
    def __init__(self, pin: Pin, *, freq: int = 0, duty_u16: int = 0) -> None:
        self._pin = pin.id
        self._hz = freq
        self.duty_u16(duty_u16)

    def freq(self, hz: int) -> None:
        self._hz = hz
        self.duty_u16(self._duty)

    def duty_u16(self, duty: int) -> None:
        self._duty = duty
        link.call("pwm", self._pin, self._hz if 0 < duty < 65535 else 0)

    def deinit(self) -> None:
        self.duty_u16(0)


class I2C:
    def __init__(self, id: int, *, scl: Pin, sda: Pin, freq: int = 400_000, timeout: int = 50_000) -> None:
        self._bus = id << 8
        link.call("i2c_init", id, freq)

    def writeto(self, address: int, data: "Out", stop: bool = True) -> int:
        _check(link.call("i2c", (not stop) << 16 | self._bus | address, -1, data))
        return len(data)

    def readfrom_into(self, address: int, into: "Into", stop: bool = True) -> None:
        _check(link.call("i2c", (not stop) << 16 | self._bus | address, -1, None, into))

    def writeto_mem(self, address: int, register: int, data: "Out") -> None:
        self.writeto(address, bytes((register,)) + bytes(data))  # joined on the heap, as an RP2040 does it

    def readfrom_mem_into(self, address: int, register: int, into: "Into") -> None:
        _check(link.call("i2c", self._bus | address, register, None, into))

    def readfrom_mem(self, address: int, register: int, count: int) -> bytes:
        into = bytearray(count)
        self.readfrom_mem_into(address, register, into)
        return bytes(into)


class SPI:
    def __init__(self, id: int, baudrate: int = 1_000_000, *, polarity: int = 0, phase: int = 0, **pins: Pin) -> None:
        self._bus = id
        self._mode = polarity << 1 | phase
        self.init(baudrate=baudrate)

    def init(self, baudrate: int, *, polarity: int | None = None, phase: int | None = None) -> None:
        if polarity is not None:
            self._mode = self._mode & 1 | polarity << 1
        if phase is not None:
            self._mode = self._mode & 2 | phase
        link.call("spi_init", self._bus, baudrate * 4 + self._mode)

    def write(self, data: "Out") -> None:
        link.call("spi", self._bus, 0, data)

    def readinto(self, into: "Into", write: int = 0) -> None:
        link.call("spi", self._bus, write, None, into)

    def write_readinto(self, data: "Out", into: "Into") -> None:
        if len(data) != len(into):
            raise ValueError("buffers must be the same length")
        link.call("spi", self._bus, 0, data, into)
