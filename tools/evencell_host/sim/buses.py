"""Transfers on the virtual I2C and SPI buses, and the ways in which they fail."""

import errno
import random
from collections.abc import Callable
from dataclasses import dataclass, field

from evencell_host.sim.wires import NackError, Wires


@dataclass
class BusFaults:
    """These hit the front end's bus, which is bus 0 on every board."""

    silent: bool = False
    fail_rate: float = 0.0  # transfers that never reach the chip
    corrupt_rate: float = 0.0  # replies with one bit flipped
    garble: Callable[[bytes], bytes] | None = None  # replaces each reply with one of the same length
    stuck_clocks: int = 0  # SDA is held low until SCL has been pulsed this often
    rng: random.Random = field(default_factory=lambda: random.Random(0))


class Buses:
    def __init__(self, wires: Wires, i2c_pins: tuple[int, int] | None) -> None:
        self.faults = BusFaults()
        self._wires = wires
        if i2c_pins:
            scl, sda = i2c_pins
            wires.pins[scl].watchers.append(self._on_scl)
            wires.pins[sda].digital_in = lambda: not self.faults.stuck_clocks

    def _on_scl(self, level: bool | None) -> None:
        if level is False and self.faults.stuck_clocks:
            self.faults.stuck_clocks -= 1

    def _lost(self, bus: int) -> bool:
        faults = self.faults
        return bus == 0 and (faults.silent or (faults.fail_rate > 0 and faults.rng.random() < faults.fail_rate))

    def _corrupt(self, bus: int, reply: bytes) -> bytes:
        faults = self.faults
        if faults.garble and reply and not bus:
            return faults.garble(reply)
        if bus or not reply or not faults.corrupt_rate or faults.rng.random() >= faults.corrupt_rate:
            return reply
        damaged = bytearray(reply)
        damaged[faults.rng.randrange(len(damaged))] ^= 1 << faults.rng.randrange(8)
        return bytes(damaged)

    def i2c(self, bus: int, address: int, out: bytes | None, count: int | None, stop: bool) -> bytes:
        """Write `out`, then read `count` bytes after a repeated start. Raises OSError as `machine.I2C` does."""
        if bus == 0 and self.faults.stuck_clocks:
            raise OSError(errno.ETIMEDOUT, "SDA is held low")
        device = self._wires.i2c[bus].devices.get(address)
        if device is None or self._lost(bus):
            raise OSError(errno.EIO, "no acknowledge")
        try:
            if out is not None:
                device.start(False)
                device.write(out)
            reply = b""
            if count is not None:
                device.start(True)
                reply = device.read(count)
        except NackError:
            device.stop()
            raise OSError(errno.EIO, "no acknowledge") from None
        if stop:
            device.stop()
        return self._corrupt(bus, reply)

    def spi(self, bus: int, mosi: bytes) -> bytes:
        device = self._wires.spi[bus].selected
        if device is None or self._lost(bus):
            return b"\xff" * len(mosi)
        return self._corrupt(bus, device.transfer(mosi))
