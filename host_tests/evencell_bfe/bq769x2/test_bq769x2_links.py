"""The two buses against the bytes in TI's documents, with no chip model in between."""

import pytest

from evencell_host.sim import device
from evencell_host.sim.wires import Wires

FETCH_DEVICE_NUMBER = ("01 00", "06", "95 76", "F3")  # the code's echo, length, data, checksum


class ScriptedI2C:
    """Records each write as it looks on the wire, and answers reads from a script. None is a NACK."""

    def __init__(self, *replies):
        self.i2c = self
        self.replies = list(replies)
        self.writes = []
        self.freed = 0

    def writeto(self, address, data):
        self.writes.append(bytes([address << 1, *data]).hex(" ").upper())

    def readfrom_mem_into(self, address, register, into):
        reply = self.replies.pop(0)
        if reply is None:
            raise OSError(5)
        memoryview(into)[:] = bytes.fromhex(reply)

    def free(self):
        self.freed += 1


class ScriptedSpi:
    """Answers each frame during the next: with its scripted replies in turn, or else with its echo."""

    def __init__(self, replies=None):
        self.replies = replies or {}
        self.frames = []
        self._next = "FF FF FF"

    def write_readinto(self, mosi, miso):
        miso[:] = bytes.fromhex(self._next)
        frame = mosi.hex(" ").upper()
        if mosi[0] != 0x7F:
            self.frames.append(frame)
        waiting = self.replies.get(mosi[0])
        self._next = waiting.pop(0) if waiting else frame

    def value(self, level):
        """Stands in for the chip select pin too."""


def i2c_link(bus, crc):
    return device.load("evencell_bfe.bq769x2.i2c", Wires()).I2CLink(bus, crc=crc)


def spi_link(bus):
    return device.load("evencell_bfe.bq769x2.spi", Wires()).SpiLink(bus, cs=bus)


@pytest.mark.parametrize(("crc", "wire"), [(False, "10 3E 22 00"), (True, "10 3E 22 63 00 00")])
def test_an_i2c_subcommand_is_the_published_bytes(crc, wire):
    bus = ScriptedI2C()
    i2c_link(bus, crc).command(0x0022)
    assert bus.writes == [wire]


@pytest.mark.parametrize(
    ("crc", "wire"),
    [(False, ["10 3E 61 92 8C", "10 60 80 05"]), (True, ["10 3E 61 AD 92 F7 8C AD", "10 60 80 DE 05 1B"])],
)
def test_a_data_memory_write_ends_with_checksum_and_length(crc, wire):
    bus = ScriptedI2C()
    i2c_link(bus, crc).store(bytes.fromhex("61 92 8C"))
    assert bus.writes == wire


@pytest.mark.parametrize(("code", "value", "tail"), [(0x9180, 0x307A, "44 06"), (0x0083, 0x8000, "FC 06")])
def test_checksums_are_the_published_ones(code, value, tail):
    bus = ScriptedI2C()
    i2c_link(bus, False).store_word(code, value)
    assert bus.writes[-1] == f"10 60 {tail}"


@pytest.mark.parametrize(("address", "reply", "value"), [(0x14, "68 33 0B 31", 2920), (0x12, "8C FC 81 8E", 0x818C)])
def test_published_replies_pass_the_crc(address, reply, value):
    assert i2c_link(ScriptedI2C(reply), True).read_word(address) == value


@pytest.mark.parametrize("failure", [None, "69 33 0B 31", "68 33 0B 30"])
def test_a_failed_transfer_is_repeated_and_counted_and_a_silent_bus_is_freed(failure):
    bus = ScriptedI2C(failure, failure, "68 33 0B 31")
    link = i2c_link(bus, True)
    assert (link.read_word(0x14), link.retries, bus.freed) == (2920, 2, 0 if failure else 2)


@pytest.mark.parametrize(("failure", "message"), [(None, "does not answer"), ("69 33 0B 31", "bad CRC")])
def test_the_third_failure_is_an_error(failure, message):
    with pytest.raises(Exception, match=message) as caught:
        i2c_link(ScriptedI2C(failure, failure, failure), True).read_word(0x14)
    assert caught.typename == "FrontEndError"


@pytest.mark.parametrize(
    ("replies", "value"),
    [
        (["68 0B", "68 0B"], 2920),
        (["68 4B", "68 0B", "68 0B"], 2920),
        (["68 0B", "68 8B", "69 0B"], 2920),
        (["01 00", "FF 00", "FF FF"], 1),
    ],
    ids=["steady", "a flipped bit", "a flipped bit in a moving reading", "torn at zero"],
)
def test_without_a_crc_a_bad_reply_is_outvoted(replies, value):
    assert i2c_link(ScriptedI2C(*replies), False).read_word(0x14) == value


def test_a_subcommand_is_polled_until_the_chip_has_loaded_its_buffer():
    bus = ScriptedI2C("FF FF", "01 00", "FF", *FETCH_DEVICE_NUMBER)
    link = i2c_link(bus, False)
    assert (link.fetch_word(0x0001), link.retries) == (0x7695, 0)


def test_a_reply_with_a_bad_checksum_is_asked_for_again():
    link = i2c_link(ScriptedI2C("01 00", "06", "94 76", "F3", *FETCH_DEVICE_NUMBER), False)
    assert (link.fetch_word(0x0001), link.retries) == (0x7695, 1)


def test_a_setting_that_reads_back_wrong_is_an_error():
    link = i2c_link(ScriptedI2C(*["61 92", "24", "88"] * 3), False)
    with pytest.raises(Exception, match="did not take its settings at 0x9261"):
        link.program(0x9261, b"\x8c")


def test_spi_frames_are_the_published_ones():
    bus = ScriptedSpi()
    link = spi_link(bus)
    link.command(0x0001)
    link.store(bytes.fromhex("61 92 8C"))
    assert bus.frames == ["BE 01 9E", "BF 00 8C", "BE 61 B9", "BF 92 7B", "C0 8C 40", "E0 80 CA", "E1 05 4D"]


def test_an_spi_reply_arrives_one_frame_later():
    bus = ScriptedSpi({0x40: ["40 95 B9"], 0x41: ["41 76 0B"]})
    data = bytearray(2)
    spi_link(bus).read(0x40, data)
    assert (bus.frames, data) == (["40 FF A8", "41 FF BD"], b"\x95\x76")


@pytest.mark.parametrize("failure", ["FF FF FF", "FF FF AA", "FF FF 00", "40 94 B9", "41 76 0B"])
def test_an_spi_frame_that_went_astray_is_sent_again(failure):
    link = spi_link(ScriptedSpi({0x40: [failure, "40 95 B9"]}))
    data = bytearray(1)
    link.read(0x40, data)
    assert (data, link.retries) == (b"\x95", 1)


def test_a_current_that_crosses_zero_between_its_bytes_is_not_torn():
    high_ff, high_00, low_ff, low_00 = "3B FF 9D", "3B 00 6E", "3A FF 88", "3A 00 7B"
    bus = ScriptedSpi({0x3A: [low_ff, low_00], 0x3B: [high_ff, high_00, high_00, high_00]})
    assert spi_link(bus).read_word(0x3A) == 0
