"""An RAA489206 on I2C, which has no CRC."""

from evencell_bfe.raa489206.link import BURST_FIRST, Link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell_bfe.i2c import I2CBus


class I2CLink(Link):
    def __init__(self, bus: "I2CBus", *, address: int = 0x1A) -> None:
        super().__init__()
        self._bus = bus
        self._address = address
        self._byte = bytearray(1)
        self._request = bytearray(2)

    def _put(self, address: int, value: int) -> bool:
        self._request[0] = address
        self._request[1] = value
        try:
            self._bus.i2c.writeto(self._address, self._request)  # writeto_mem allocates on an RP2040
        except OSError:
            self._bus.free()
            return False
        return True

    def _get(self, address: int) -> int:
        return self._byte[0] if self._get_burst(self._byte, address) else -1

    def _get_burst(self, into: "bytearray | memoryview", address: int = BURST_FIRST) -> bool:
        try:
            self._bus.i2c.readfrom_mem_into(self._address, address, into)
        except OSError:
            self._bus.free()
            return False
        return True
