"""Reads SPI frames off pin edges, as a logic analyser does."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True)
class Frame:
    start_us: float
    end_us: float
    bits: int
    data: bytes  # the whole bytes
    sck_hz: float  # at its fastest


def decode(edges: Iterable[tuple[float, int, bool]], *, cs: int, sck: int, mosi: int) -> list[Frame]:
    """Mode 0, from (microseconds, pin, level) in order of time. A frame that never ends is left out."""
    frames = []
    levels = {cs: True, sck: False, mosi: False}
    start_us, value = 0.0, 0
    clocks_us: list[float] = []
    for at_us, pin, high in edges:
        if levels.get(pin, high) == high:
            continue
        levels[pin] = high
        if pin == sck and high and not levels[cs]:
            value = value << 1 | levels[mosi]
            clocks_us.append(at_us)
        elif pin == cs and not high:
            start_us, value, clocks_us = at_us, 0, []
        elif pin == cs:
            count, spare = divmod(len(clocks_us), 8)
            sck_hz = max((1e6 / (later - earlier) for earlier, later in pairwise(clocks_us)), default=0)
            frames.append(Frame(start_us, at_us, len(clocks_us), (value >> spare).to_bytes(count, "big"), sck_hz))
    return frames
