"""A BQ769x2 on I2C, with or without a CRC after each byte."""

from micropython import const

from evencell.kernels import crc8, strip_crc8
from evencell_bfe.bq769x2.link import Link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell_bfe.bq769x2.link import Buffer, Bytes
    from evencell_bfe.i2c import I2CBus

_TRIES = const(3)


class I2CLink(Link):
    """`crc` must match the part: its suffix sets whether it starts with CRC."""

    def __init__(self, bus: "I2CBus", *, crc: bool, address: int = 0x08) -> None:
        super().__init__()
        self._bus = bus
        self._crc = crc
        self._address = address
        self._header = bytearray((address << 1, 0, address << 1 | 1))  # what the first CRC also covers
        self._wires: dict[int, bytearray] = {}  # (byte, CRC) pairs, by count

    def read(self, address: int, into: "Buffer", words: int = 0) -> None:
        count = len(into)
        wire = (self._wires.get(count) or self._new_wire(count)) if self._crc else into
        header = self._header
        header[1] = address
        for _ in range(_TRIES):
            try:
                self._bus.i2c.readfrom_mem_into(self._address, address, wire)
                if wire is into or strip_crc8(wire, count, crc8(header, 0, 3, 0), into):
                    return
                problem = "answers with a bad CRC"
            except OSError:
                problem = "does not answer"
            self._recover()
        raise self.error(f"{problem} at I2C address 0x{self._address:02X}")

    def write(self, address: int, data: "Bytes") -> None:
        wire = self._with_crc(address, data) if self._crc else data
        for _ in range(_TRIES):
            try:
                self._bus.i2c.writeto_mem(self._address, address, wire)
                return
            except OSError:
                self._recover()
        raise self.error(f"does not answer at I2C address 0x{self._address:02X}")

    def _with_crc(self, address: int, data: "Bytes") -> bytearray:
        count = len(data)
        wire = self._wires.get(count) or self._new_wire(count)
        self._header[1] = address
        crc = crc8(self._header, 0, 2, 0)
        for index in range(count):
            wire[2 * index] = data[index]
            wire[2 * index + 1] = crc8(data, index, index + 1, crc)
            crc = 0
        return wire

    def _new_wire(self, count: int) -> bytearray:
        wire = self._wires[count] = bytearray(2 * count)
        return wire

    def _recover(self) -> None:
        self.retries += 1
        self._bus.free()
