"""The driver's bytes and codes, against the frames and examples worked from Renesas' sample code."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from evencell.limits import Limits
from evencell_host.sim import device
from evencell_host.sim.wires import Wires

WIRES = Wires()
SpiLink = device.load("evencell_bfe.raa489206.spi", WIRES).SpiLink
I2CLink = device.load("evencell_bfe.raa489206.i2c", WIRES).I2CLink
levels = device.load("evencell_bfe.raa489206.levels", WIRES)
FrontEndError = device.load("evencell_bfe", WIRES).FrontEndError


class Tape:
    """Stands in for an SPI bus and its chip select, and always gives the same reply."""

    def __init__(self, reply=""):
        self.frames = []
        self._reply = bytes.fromhex(reply)

    def value(self, level):
        if not level:
            self.frames.append(b"")

    def write(self, data):
        self.frames[-1] += data

    def readinto(self, into):
        self.frames[-1] += bytes(len(into))
        into[:] = self._reply


@pytest.mark.parametrize(
    ("crc", "frame"),
    [(False, "140102"), (True, "9c0102d0dc"), (True, "9c2e5bbf63"), (True, "9c04fcb095"), (True, "9c053f5dda")],
)
def test_spi_writes(crc, frame):
    tape, frame = Tape(), bytes.fromhex(frame)
    SpiLink(tape, cs=tape, crc=crc).send(frame[1], frame[2])
    assert tape.frames == [frame]


@pytest.mark.parametrize(
    ("crc", "frame", "reply"),
    [
        (False, "153000", "c4"),
        (True, "9d00a662000000", "50a2fd"),
        (True, "9d3097e1000000", "c47050"),
        (True, "9d318668000000", "8346eb"),
    ],
)
def test_spi_reads(crc, frame, reply):
    tape, frame = Tape(reply), bytes.fromhex(frame)
    assert SpiLink(tape, cs=tape, crc=crc).read(frame[1]) == int(reply[:2], 16)
    assert set(tape.frames) == {frame}


def test_a_block_with_a_wrong_crc_is_tried_three_times_and_refused():
    tape = Tape("00" * 140)
    with pytest.raises(FrontEndError):
        SpiLink(tape, cs=tape).refresh()
    assert tape.frames == [bytes.fromhex("9d9a9db1") + bytes(140)] * 3


def test_an_i2c_write():
    sent = []
    i2c = SimpleNamespace(writeto=lambda address, data: sent.append(bytes([address << 1]) + data))
    I2CLink(SimpleNamespace(i2c=i2c)).send(0x01, 0x02)
    assert sent == [bytes.fromhex("340102")]


def encode(**changes):
    limits, written = Limits(16), {}
    vars(limits).update(changes)
    return written, levels.write_levels(SimpleNamespace(write=written.__setitem__), limits, 5000, 100)


def test_the_worked_levels():
    written, _ = encode(
        overvoltage_mv=4250, undervoltage_mv=2786, short_circuit_ma=40_000, discharge_ma=20_000, charge_ma=5000
    )
    assert [written[address] for address in (0x06, 0x07, 0x0A, 0x0B, 0x0F)] == [0xE0, 0x94, 0x08, 0x4A, 0x12]
    assert (levels.upper_code(4270), levels.upper_code(4150), levels.lower_code(3596)) == (0xE1, 0xDB, 0xBF)


@given(st.integers(3400, 4700), st.integers(1700, 3200), st.integers(8100, 64_000))
def test_levels_lie_inside_the_limits_by_less_than_a_step(over_mv, under_mv, ma):
    written, taken = encode(
        overvoltage_mv=over_mv, undervoltage_mv=under_mv, charge_ma=ma, discharge_ma=ma, short_circuit_ma=ma
    )
    for name, level, limit, step in (
        ("overvoltage_mv", written[0x06] * 18.828 + 18.791, over_mv, 18.83),
        ("undervoltage_mv", written[0x07] * 18.828 + 0.037, under_mv, -18.83),
        ("charge_ma", (written[0x0F] * 1.345 + 0.00525) * 200, ma, 270),
        ("discharge_ma", (written[0x0B] * 1.345 + 0.00525) * 200, ma, 270),
        ("short_circuit_ma", (written[0x0A] + 1) * 20.083 * 200, ma, 4017),
    ):
        assert -1e-9 <= (limit - level) / step < 1
        assert taken[name] == pytest.approx(level, abs=2.1)


def test_a_limit_beyond_the_chips_range_takes_the_nearest_end():
    assert encode(short_circuit_ma=5_000_000)[0][0x0A] == 15
    assert encode(short_circuit_ma=1000)[1]["short_circuit_ma"] == 8033
    assert encode(discharge_ma=2_000_000)[1]["discharge_ma"] == 68_595
