"""`time`, on the bench's clock, with ticks that wrap at 2**30 as they do on a board."""

import link

_PERIOD = 1 << 30
_MASK = _PERIOD - 1
_HALF = _PERIOD // 2


def ticks_us() -> int:
    return link.now_us() & _MASK


def ticks_ms() -> int:
    return link.now_us() // 1000 & _MASK


def ticks_add(ticks: int, delta: int) -> int:
    if not -_HALF < delta < _HALF:
        raise OverflowError("ticks interval overflow")
    return ticks + delta & _MASK


def ticks_diff(later: int, earlier: int) -> int:
    return (later - earlier + _HALF & _MASK) - _HALF


def sleep_us(microseconds: int) -> None:
    link.call("sleep_us", microseconds)


def sleep_ms(milliseconds: int) -> None:
    link.call("sleep_us", 1000 * milliseconds)
