"""The SMBus packet error code: CRC-8 with polynomial 0x07, starting from 0."""


def _remainder(byte: int) -> int:
    for _ in range(8):
        byte = (byte << 1) ^ (0x107 if byte & 0x80 else 0)
    return byte


_TABLE = bytes(_remainder(byte) for byte in range(256))


def pec(message: bytes | bytearray) -> int:
    """A message followed by its own code gives 0."""
    code = 0
    for byte in message:
        code = _TABLE[code ^ byte]
    return code
