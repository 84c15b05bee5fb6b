"""Packing the string constants of a compiled module."""

import io
from collections.abc import Iterator

_LONGEST_NAME = 255  # of an interned string
_HEADER_BYTES = 4
_STRING, _BYTES, _TUPLE = 5, 6, 10  # kinds of constant in an .mpy file; those below 5 have no contents


def intern_strings(mpy: bytes) -> bytes:
    """List an .mpy file's string constants among its names too.

    The loader then keeps one packed copy of each for all modules, in place of two heap objects in every module.
    """
    file = io.BytesIO(mpy)
    header = file.read(_HEADER_BYTES)
    name_count, constant_count = _read_number(file), _read_number(file)
    names_at = file.tell()
    for _ in range(name_count):
        size = _read_number(file)
        file.read(0 if size & 1 else size // 2 + 1)  # an odd number stands for a built-in name
    constants_at = file.tell()
    strings = [text for text in dict.fromkeys(_read_strings(file, constant_count)) if 0 < len(text) <= _LONGEST_NAME]
    return b"".join(
        [
            header,
            _number(name_count + len(strings)),
            _number(constant_count),
            mpy[names_at:constants_at],
            *(_number(2 * len(text)) + text + b"\0" for text in strings),
            mpy[constants_at:],
        ]
    )


def _read_strings(file: io.BytesIO, constant_count: int) -> Iterator[bytes]:
    for _ in range(constant_count):
        kind = file.read(1)[0]
        if kind == _TUPLE:
            yield from _read_strings(file, _read_number(file))
        elif kind >= _STRING:
            contents = file.read(_read_number(file))
            file.read(kind in (_STRING, _BYTES))  # a closing zero
            if kind == _STRING:
                yield contents


def _read_number(file: io.BytesIO) -> int:
    """Seven bits to a byte, highest first; a set top bit means that more follow."""
    value, byte = 0, 0x80
    while byte & 0x80:
        byte = file.read(1)[0]
        value = value << 7 | byte & 0x7F
    return value


def _number(value: int) -> bytes:
    encoded = [value & 0x7F]
    while value := value >> 7:
        encoded.insert(0, value & 0x7F | 0x80)
    return bytes(encoded)
