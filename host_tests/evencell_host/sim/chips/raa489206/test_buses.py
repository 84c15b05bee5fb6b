import pytest

from bare_raa489206 import BareRaa
from evencell_host.sim.wires import NackError

wire = bytes.fromhex


class OnSpi(BareRaa):
    def __init__(self, cell_mv=(3700,) * 4, piece=1):
        super().__init__(cell_mv, bus="spi")
        self.piece = piece

    def frame(self, mosi):
        self.wires.pins[17].drive(False)
        port = self.wires.spi[0].selected
        miso = b"".join(port.transfer(mosi[at : at + self.piece]) for at in range(0, len(mosi), self.piece))
        self.wires.pins[17].drive(True)
        return miso

    def write(self, address, *values):
        for offset, value in enumerate(values):
            self.frame(bytes([0x14, address + offset, value]))


def test_the_worked_i2c_frames():
    chip = BareRaa().configure({0x01: 0x00})
    chip.i2c(0x1A, wire("01 02"))
    assert chip.read(0x01) == 0x02
    chip.scan()
    assert chip.i2c(0x1A, wire("30"), 2) == wire("C4 83")


@pytest.mark.parametrize("piece", [1, 3, 200])
@pytest.mark.parametrize(
    ("mosi", "reply"),
    [
        ("15 30 00 00", "C4 83"),
        ("9D 00 A6 62 00 00 00", "50 A2 FD"),
        ("9D 30 97 E1 00 00 00", "C4 70 50"),
        ("9D 31 86 68 00 00 00", "83 46 EB"),
    ],
)
def test_the_worked_spi_reads(mosi, reply, piece):
    chip = OnSpi(piece=piece).configure()
    chip.scan()
    assert chip.frame(wire(mosi)).endswith(wire(reply))
    assert chip.board.register(0x65) == 0


@pytest.mark.parametrize("mosi", ["14 01 02", "9C 01 02 D0 DC", "9C 2E 5B BF 63", "9C 04 FC B0 95", "9C 05 3F 5D DA"])
def test_the_worked_spi_writes(mosi):
    chip = OnSpi()
    chip.frame(wire(mosi))
    _, address, value = wire(mosi)[:3]
    assert (chip.board.register(address), chip.board.register(0x65)) == (value, 0)


def test_the_worked_blocks():
    chip = OnSpi()
    assert chip.frame(wire("9D 9C F8 87") + bytes(36))[4:] == bytes(34) + wire("E2 6A")
    assert chip.frame(wire("9D 9A 9D B1") + bytes(140))[4:-2] == chip.frame(wire("15 00") + bytes(138))[2:]


@pytest.mark.parametrize("mosi", ["9C 01 02 DC D0", "9C 01 02", "9D 00 A6 63 00 00 00"])
def test_a_wrong_crc_sets_crcf(mosi):
    chip = OnSpi()
    chip.frame(wire(mosi))
    assert chip.board.register(0x65) == 0x01


def test_reset_values():
    values = BareRaa().i2c(0x1A, [0], 138)
    assert [values[at] for at in (0x00, 0x0A, 0x0E, 0x11, 0x1A, 0x1B, 0x1F, 0x22, 0x24, 0x25, 0x2E)] == list(
        wire("50 0F B4 C0 00 F0 C2 51 5C 01 1B")
    )
    assert values[0x30:0x6A] + values[0x83:] == bytes(58) + b"\xff" * 7


def test_only_the_first_byte_of_a_burst_write_is_taken():
    chip = BareRaa()
    chip.i2c(0x1A, [0x04, 0xC0, 0x03])
    assert chip.read(0x04, 2) == 0xC0FF
    assert chip.board.misuse


@pytest.mark.parametrize("level", [False, None])
def test_reset_low_or_floating_opens_the_fets_and_silences_the_chip_until_20_ms_after(level):
    chip = BareRaa().configure()
    chip.wires.pins[6].drive(level)
    assert chip.fets() == (False, False)
    chip.run(1)
    chip.wires.pins[6].drive(True)
    chip.run(0.019)
    with pytest.raises(NackError):
        chip.read(0x00)
    chip.run(0.001)
    assert chip.read(0x24) == 0x5C


def test_a_soft_reset_or_a_power_cycle_loses_the_settings():
    chip = BareRaa().configure()
    chip.write(0x01, 0x80)
    chip.run(0.02)
    assert chip.read(0x04, 2) == 0xFFFF
    chip.configure().board.power_cycle()
    assert (chip.read(0x04, 2), chip.fets()) == (0xFFFF, (False, False))


def test_a_silent_bus_sends_the_chip_to_low_power():
    chip = BareRaa().configure({0x1F: 0xC2, 0x1B: 0x40})
    for _ in range(3):
        chip.run(0.5)
        assert chip.read(0x2E) >> 6 == 1
    chip.run(0.512)
    assert (chip.fets(), chip.read(0x2E) >> 6, chip.read(0x67)) == ((False, False), 2, 0x08)
