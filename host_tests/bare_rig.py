"""A virtual front end on its wires with no firmware, for tests that speak to it byte by byte."""

from dataclasses import dataclass

from evencell_host.sim.harness import Harness
from evencell_host.sim.wires import Wires


@dataclass
class HeldPack:
    """A pack that stays as the test sets it."""

    cell_mv: list
    current_ma: float = 0.0
    temp_c: float = 25.0


class BareRig:
    def __init__(self, rig, cell_mv):
        self.wires = Wires()
        self.pack = HeldPack(list(cell_mv))
        self.harness = Harness(self.pack)
        self.board = rig.build(self.wires, self.harness)

    def run(self, seconds, dt_s=None):
        """Returns the mean current into each cell."""
        steps = round(seconds / dt_s) if dt_s else 1
        total_ma = [0.0] * self.harness.cells
        for _ in range(steps):
            self.wires.now_us += round(seconds / steps * 1e6)
            total_ma = [a + b for a, b in zip(total_ma, self.board.advance(seconds / steps), strict=True)]
            self.board.sense()
        return [ma / steps for ma in total_ma]

    def analog_mv(self, pin):
        return self.wires.pins[pin].analog_in_mv()

    def i2c(self, address, write, read_count=0):
        """One transfer, a byte at a time."""
        device = self.wires.i2c[0].devices[address]
        try:
            device.start(False)
            for byte in write:
                device.write(bytes([byte]))
            if read_count:
                device.start(True)
            return b"".join(device.read(1) for _ in range(read_count))
        finally:
            device.stop()
