"""`rp2`, as far as one state machine that a DMA channel feeds with one word needs it. sim/pio.py runs the program."""

import link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from machine import Pin

_INSTRUCTIONS = ("pull", "mov", "set", "out", "jmp", "label", "wrap_target")
_OPERANDS = ("x", "y", "isr", "osr", "pins", "x_dec")


class PIO:
    OUT_LOW = 2
    OUT_HIGH = 3


class _Line:
    def __init__(self, listing: "list[list[Any]]", name: str, operands: "tuple[Any, ...]") -> None:
        self._row: list[Any] = [name, operands, 0, 0]
        listing.append(self._row)

    def side(self, value: int) -> "_Line":
        self._row[2] = value
        return self

    def __getitem__(self, delay: int) -> "_Line":
        self._row[3] = delay
        return self


def asm_pio(out_init: int, sideset_init: list[int]) -> "Callable[[Any], bytes]":
    """The program becomes a listing, not machine code."""

    def assemble(function: "Any") -> bytes:
        listing: list[list[Any]] = []
        names = function.__globals__
        before = dict(names)
        names.clear()
        names.update({name: name for name in _OPERANDS})
        for name in _INSTRUCTIONS:
            names[name] = lambda *operands, name=name: _Line(listing, name, operands)
        function()
        names.clear()
        names.update(before)
        return repr((len(sideset_init), listing)).encode()

    return assemble


class StateMachine:
    def __init__(self, id: int) -> None:
        self.id = id

    def init(self, program: bytes, freq: int, *, out_base: "Pin", sideset_base: "Pin") -> None:
        link.call("pio_load", freq, sideset_base.id << 8 | out_base.id, program)

    def active(self, on: bool) -> None:
        pass

    def restart(self) -> None:
        link.call("pio_put", -1)

    def put(self, value: int, shift: int = 0) -> None:
        link.call("pio_put", value, shift)

    def tx_fifo(self) -> int:
        return min(link.call("pio_waiting"), 4)


class DMA:
    def pack_ctrl(self, *, inc_read: bool, inc_write: bool, treq_sel: int) -> int:
        if inc_read or inc_write:
            raise NotImplementedError("the bench repeats one word")
        return treq_sel

    def config(self, *, read: bytearray, write: StateMachine, count: int, ctrl: int, trigger: bool) -> None:
        if ctrl != write.id or not trigger:
            raise NotImplementedError("the bench starts at once, paced by the state machine")
        link.call("pio_feed", count, 0, read)

    def active(self, on: bool | None = None) -> bool:
        if on is False:
            link.call("pio_feed")
        return link.call("pio_waiting") > 4
