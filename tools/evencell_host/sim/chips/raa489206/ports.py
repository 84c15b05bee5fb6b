"""The I2C and SPI interfaces."""

from binascii import crc_hqx

from evencell_host.sim.chips.raa489206.core import Core
from evencell_host.sim.wires import NackError, SpiBus

_WRITE, _READ, _CRC_WRITE, _CRC_READ = 0x14, 0x15, 0x9C, 0x9D
_BLOCKS = {0x9A: (0x00, 138), 0x9C: (0x30, 34)}  # the lengths of the other blocks are not documented
_BURST_WRITE = "burst write: only its first byte was taken"
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _crc(data: bytes) -> bytes:
    """CRC-16/X-25, high byte first. It is the mirror image of the CRC that binascii has."""
    return (crc_hqx(data.translate(_MIRRORED), 0xFFFF) ^ 0xFFFF).to_bytes(2, "little").translate(_MIRRORED)


class I2CPort:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._pointer = self._written = 0

    def start(self, read: bool) -> None:
        core = self._core
        core.catch_up()
        if core.now_us < core.answers_from_us:
            raise NackError
        core.hear_host()
        self._written = 0

    def write(self, data: bytes) -> None:
        for byte in data:
            self._written += 1
            if self._written == 1:
                self._pointer = byte
            elif self._written == 2:
                self._core.write(self._pointer, byte)
            elif self._written == 3:
                self._core.misuse[_BURST_WRITE] += 1

    def read(self, count: int) -> bytes:
        self._pointer += count
        return self._core.read(self._pointer - count, count)

    def stop(self) -> None:
        pass


class SpiPort:
    def __init__(self, core: Core, bus: SpiBus) -> None:
        self._core = core
        self._bus = bus
        self._listening = False
        self._mosi = self._miso = b""

    def select(self) -> None:
        core = self._core
        core.catch_up()
        self._listening = core.now_us >= core.answers_from_us and not self._bus.mode
        self._mosi = self._miso = b""

    def transfer(self, mosi: bytes) -> bytes:
        sent = len(self._mosi)
        self._mosi += mosi
        if self._listening and not self._miso:
            self._miso = self._reply(self._mosi)
        return self._miso[sent : len(self._mosi)].ljust(len(mosi), b"\xff")

    def _reply(self, frame: bytes) -> bytes:
        core = self._core
        if len(frame) >= 2 and frame[0] == _READ:
            core.hear_host()
            return b"\xff\xff" + core.read(frame[1], 256 - frame[1])
        if len(frame) >= 4 and frame[0] == _CRC_READ:
            core.hear_host()
            if frame[2:4] != _crc(frame[:2]):
                core.flag_bad_crc()
            if frame[1] in _BLOCKS or frame[1] < min(_BLOCKS):
                data = core.read(*_BLOCKS.get(frame[1], (frame[1], 1)))
                return b"\xff" * 4 + data + _crc(data)
        return b""

    def deselect(self) -> None:
        core, frame = self._core, self._mosi
        if not self._listening or len(frame) < 3 or frame[0] not in (_WRITE, _CRC_WRITE):
            return
        core.catch_up()
        if frame[0] == _WRITE and len(frame) > 3:
            core.misuse[_BURST_WRITE] += 1
        if frame[0] == _CRC_WRITE and frame[3:] != _crc(frame[:3]):
            core.flag_bad_crc()  # nothing says that the write is dropped, so it is not
        core.write(frame[1], frame[2])
