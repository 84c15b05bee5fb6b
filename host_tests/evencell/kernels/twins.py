"""Runs on MicroPython: gives each kernel and its twin the same seeded inputs, and prints where they differ."""

import random
from array import array

from evencell import kernels
from evencell.kernels import plain, viper


def octets(count):
    return bytearray(random.choice((0, 0x7F, 0x80, 0xFF, random.getrandbits(8))) for _ in range(count))


def numbers(kind, count, most):
    return array(kind, [random.choice((-most, -1, 0, most, random.randint(-most, most))) for _ in range(count)])


def crc8(count):
    return octets(count), random.randint(0, count), count, random.getrandbits(8)


def crc16_x25(count):
    return crc8(count)[:3]


def strip_crc8(count):
    first, wire = random.getrandbits(8), octets(2 * count)
    for at in range(0, 2 * count, 2):
        wire[at + 1] = plain.crc8(wire, at, at + 1, 0 if at else first)
    if random.getrandbits(1):
        wire[random.randrange(2 * count)] ^= 1 << random.getrandbits(3)
    return wire, count, first, bytearray(count)


def gather_le16(count):
    return octets(64), array("H", [random.randrange(63) for _ in range(count)]), count, array("h", [0] * count)


def scale_be16(count):
    raw, channels = octets(64), array("H")
    for at in range(0, 64, 2):
        raw[at] &= 0x0F
    for _ in range(count):
        gain = random.randrange(1 << 18)
        channels.extend(array("H", (2 * random.randrange(32), random.randrange(4096), gain & 0xFFFF, gain >> 16)))
    return raw, channels, count, array("h", [0] * count)


def summarise(count):
    return numbers("h", count, 32767), count, array("i", [0] * 6)


def reached(count):
    return numbers("i", count, 1 << 28), numbers("i", count, 1 << 28), count


def outcome(kernel, arguments):
    copies = [argument if isinstance(argument, int) else argument[:] for argument in arguments]
    return kernel(*copies), copies


def compare(rounds):
    """Whether the machine code is in use, how many kernels were compared, and those that differed."""
    random.seed(1)
    names = [name for name in dir(plain) if callable(getattr(plain, name)) and not name.startswith("_")]
    differing = set()
    for name in names:
        for turn in range(rounds):
            arguments = globals()[name](30 - turn % 30)
            if outcome(getattr(plain, name), arguments) != outcome(getattr(viper, name), arguments):
                differing.add(name)
    return kernels.TUNED, len(names), sorted(differing)
