"""The virtual MCU's peripherals: what the calls of `guest/machine.py` do, and what they cost in time.

Each call named in `guest/calls.py` is a method here that takes (a, b, out, into) and returns an integer.
"""

import random
from collections.abc import Callable

from evencell_host.sim.buses import Buses
from evencell_host.sim.pio import Pio
from evencell_host.sim.wires import Wires

POWER_ON_RESET = 1
WATCHDOG_RESET = 3
READABLE = 1
WRITABLE = 4
INTERRUPTED = 8

_USB_BUFFER = 256
_USB_TIMEOUT_US = 500_000
_ADC_COUNTS = 4096
_ADC_REFERENCE_MV = 3300
_RP2040_WATCHDOG_CLEAR = 0x4005B000
_RP2040_WATCHDOG_MAX_MS = 8388
_FOREVER_US = 1 << 62

Out = bytes | bytearray | memoryview
Into = bytearray | memoryview


class Halt(SystemExit):
    """Unwinds the firmware at a reset or power-off. Neither `except Exception` nor asyncio stops a SystemExit."""


class InjectedError(RuntimeError):
    """Stands for a bug in the firmware."""


class Mcu:
    """`wait(until_us, idle)` lets time pass, perhaps less than asked; `idle` is set when no task can run."""

    def __init__(self, wires: Wires, buses: Buses, wait: Callable[[int, bool], None], platform: str = "rp2") -> None:
        self.wires = wires
        self.buses = buses
        self.platform = platform
        self.serial_in = bytearray()
        self.serial_out = bytearray()
        self.host_reads = True  # False: the port is open and nobody empties it
        self.tick_offset_us = 0  # where the tick counters stand at time 0
        self.flash_full = False
        self.trap: Callable[[], None] | None = None  # runs once, inside the next bus transfer
        self.resets = 0
        self.halted = False
        self._wait = wait
        self._cause = POWER_ON_RESET
        self._unread = 0
        self._watchdog_us = 0
        self._bite_at_us = _FOREVER_US
        self._rng = random.Random(0)
        self._pio = pio = Pio(wires)
        self.pin_function, self.pio_load, self.pio_put = pio.pin_function, pio.load, pio.put
        self.pio_waiting, self.pio_feed = pio.waiting, pio.feed

    def halt(self, cause: int) -> None:
        """Pins float, the watchdog stops, and the running firmware gets no further call through."""
        self.halted = True
        self._cause = cause
        self._watchdog_us, self._bite_at_us = 0, _FOREVER_US
        self._pio.reset()
        for line in self.wires.pins.values():
            line.pwm_hz = 0
            line.drive(None)

    def boot(self) -> None:
        self.resets += self.halted
        self.halted = False

    def _wait_once(self, until_us: int, idle: bool) -> None:
        self._wait(min(until_us, self._bite_at_us), idle)
        if self.wires.now_us >= self._bite_at_us:
            self.halt(WATCHDOG_RESET)
        if self.halted:
            raise Halt

    def spend(self, microseconds: int) -> None:
        until_us = self.wires.now_us + microseconds
        while self.wires.now_us < until_us:
            self._wait_once(until_us, False)

    def _room(self) -> int:
        if self.host_reads:
            self._unread = 0
        return _USB_BUFFER - self._unread

    def _transfer(self, clocks: int, hz: int) -> None:
        if self.trap:
            trap, self.trap = self.trap, None
            trap()
        self.spend(clocks * 1_000_000 // hz)

    def sleep_us(self, microseconds: int, b: int, out: None, into: None) -> int:
        self.spend(microseconds)
        return 0

    def poll(self, timeout_us: int, wanted: int, out: None, into: None) -> int:
        until_us = _FOREVER_US if timeout_us < 0 else self.wires.now_us + timeout_us
        while True:
            if 3 in self.serial_in:  # Ctrl-C jumps the queue, and empties it
                del self.serial_in[: self.serial_in.index(3) + 1]
                return INTERRUPTED
            ready = wanted & ((READABLE if self.serial_in else 0) | (WRITABLE if self._room() else 0))
            if ready or self.wires.now_us >= until_us:
                self.spend(1)  # so that a task which never sleeps still lets time pass
                return ready
            self._wait_once(until_us, True)

    def serial_read(self, a: int, b: int, out: None, into: Into) -> int:
        count = min(len(into), len(self.serial_in))
        into[:count] = self.serial_in[:count]
        del self.serial_in[:count]
        return count

    def serial_write(self, count: int, b: int, out: Out, into: None) -> int:
        """Returns the room that is left."""
        taken = min(count, self._room())
        self.serial_out += out[:taken]
        self._unread += taken
        if taken < count:
            self.spend(_USB_TIMEOUT_US)
        return self._room()

    def pin_drive(self, pin: int, level: int, out: None, into: None) -> int:
        self.wires.pins[pin].drive(None if level < 0 else bool(level))
        return 0

    def pin_read(self, pin: int, pulled_up: int, out: None, into: None) -> int:
        line = self.wires.pins[pin]
        if line.level is not None:
            return line.level
        return line.digital_in() if line.digital_in else pulled_up

    def pwm(self, pin: int, hz: int, out: None, into: None) -> int:
        self.wires.pins[pin].pwm_hz = hz
        return 0

    def adc(self, pin: int, b: int, out: None, into: None) -> int:
        source = self.wires.pins[pin].analog_in_mv
        counts = (source() if source else 0) * _ADC_COUNTS / _ADC_REFERENCE_MV + self._rng.gauss(0, 0.7)
        code = min(max(round(counts), 0), _ADC_COUNTS - 1)
        return code << 4 | code >> 8

    def i2c_init(self, bus: int, hz: int, out: None, into: None) -> int:
        self.wires.i2c[bus].hz = hz
        return 0

    def i2c(self, target: int, register: int, out: Out | None, into: Into | None) -> int:
        """`target` is no_stop << 16 | bus << 8 | address; `register` is -1 for none."""
        bus = target >> 8 & 0xFF
        data = None if out is None else bytes(out)
        if register >= 0:
            data = bytes((register,)) + (data or b"")
        count = None if into is None else len(into)
        wire_bytes = (0 if data is None else len(data) + 1) + (0 if count is None else count + 1)
        self._transfer(9 * wire_bytes, self.wires.i2c[bus].hz)
        try:
            reply = self.buses.i2c(bus, target & 0xFF, data, count, not target >> 16)
        except OSError as error:
            return -(error.errno or 1)
        if into is not None:
            into[:] = reply
        return 0

    def spi_init(self, bus: int, hz_and_mode: int, out: None, into: None) -> int:
        self.wires.spi[bus].hz, self.wires.spi[bus].mode = divmod(hz_and_mode, 4)
        return 0

    def spi(self, bus: int, filler: int, out: Out | None, into: Into | None) -> int:
        mosi = bytes((filler,)) * len(into or b"") if out is None else bytes(out)
        self._transfer(8 * len(mosi), self.wires.spi[bus].hz)
        miso = self.buses.spi(bus, mosi)
        if into is not None:
            into[:] = miso
        return 0

    def watchdog(self, timeout_ms: int, b: int, out: None, into: None) -> int:
        """A timeout starts it; 0 feeds it."""
        if self.platform == "rp2" and timeout_ms > _RP2040_WATCHDOG_MAX_MS:
            return -22
        self._watchdog_us = timeout_ms * 1000 or self._watchdog_us
        if self._watchdog_us:
            self._bite_at_us = self.wires.now_us + self._watchdog_us
        return 0

    def write_register(self, address: int, value: int, out: None, into: None) -> int:
        if self.platform == "rp2" and address == _RP2040_WATCHDOG_CLEAR and value >> 30 & 1:
            self._watchdog_us, self._bite_at_us = 0, _FOREVER_US
        return 0

    def reset(self, a: int, b: int, out: None, into: None) -> int:
        self.halt(WATCHDOG_RESET)  # the RP2040 restarts through its watchdog, and cannot tell the two apart
        raise Halt

    def reset_cause(self, a: int, b: int, out: None, into: None) -> int:
        return self._cause
