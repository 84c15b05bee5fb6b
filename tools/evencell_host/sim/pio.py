"""One RP2040 state machine behind `guest/rp2.py`. It runs the program for one word, and repeats that as a burst."""

import ast
import math
from dataclasses import dataclass, replace
from typing import Any

from evencell_host.sim.wires import Burst, Wires

_PIO0_FUNCTION = 6
_FIFO_WORDS = 4
_WORD = 0xFFFFFFFF
_MOST_TICKS = 100_000

_Edges = tuple[tuple[float, int, bool], ...]


@dataclass(frozen=True)
class _State:
    pc: int = 0
    x: int = 0
    y: int = 0
    isr: int = 0
    osr: int = 0


class _Program:
    def __init__(self, listing: bytes, hz: int, side_base: int, out_pin: int) -> None:
        side_count, rows = ast.literal_eval(listing.decode())
        self.side_pins = range(side_base, side_base + side_count)
        self.out_pin = out_pin
        self._tick_us = 1e6 / hz
        self._code: list[Any] = []
        self._labels: dict[object, int] = {}
        for row in rows:
            if row[0] in ("label", "wrap_target"):
                self._labels[row[1][0] if row[1] else None] = len(self._code)
            else:
                self._code.append(row)
        self._runs: dict[tuple[_State, int], tuple[_State, float, _Edges]] = {}

    def run(self, state: _State, word: int) -> tuple[_State, float, _Edges]:
        """From one `pull` until the next stalls: the new state, the time taken and the edges."""
        if (state, word) not in self._runs:
            self._runs[state, word] = self._interpret(state, word)
        return self._runs[state, word]

    def _interpret(self, state: _State, word: int) -> tuple[_State, float, _Edges]:
        registers = dict(vars(state))
        fifo, ticks = [word], 0
        levels: dict[int, bool] = {}
        edges = []
        while ticks < _MOST_TICKS:
            name, operands, side, delay = self._code[registers["pc"]]
            driven = {pin: bool(side >> bit & 1) for bit, pin in enumerate(self.side_pins)}
            if name == "out":
                driven[self.out_pin] = bool(registers["osr"] >> 31)
            edges += [(ticks * self._tick_us, pin, high) for pin, high in driven.items() if levels.get(pin) != high]
            levels |= driven
            if name == "pull" and not fifo:
                return _State(**registers), ticks * self._tick_us, tuple(edges)
            self._execute(name, operands, registers, fifo)
            ticks += 1 + delay
        raise RuntimeError("the PIO program never asks for another word")

    def _execute(self, name: str, operands: tuple[Any, ...], registers: dict[str, int], fifo: list[int]) -> None:
        following = registers["pc"] + 1
        registers["pc"] = following if following < len(self._code) else self._labels.get(None, 0)
        match name, operands:
            case "pull", ():
                registers["osr"] = fifo.pop()
            case "mov", (target, source):
                registers[target] = registers[source]
            case "set", (target, value):
                registers[target] = value
            case "out", ("pins", 1):
                registers["osr"] = registers["osr"] << 1 & _WORD
            case "jmp", ("x_dec", label):
                if registers["x"]:
                    registers["pc"] = self._labels[label]
                registers["x"] = registers["x"] - 1 & _WORD
            case _:
                raise NotImplementedError(f"the bench's PIO has no {name}{operands}")


class Pio:
    """Its methods are calls of the virtual MCU."""

    def __init__(self, wires: Wires) -> None:
        self._wires = wires
        self._state = _State()
        self._burst = Burst((), 1, 0, 0)

    def reset(self) -> None:
        """The MCU resets, which stops a burst wherever it is."""
        self._cut(self._wires.now_us)
        for line in self._wires.pins.values():
            line.with_pio = False

    def pin_function(self, pin: int, function: int, out: None, into: None) -> int:
        line = self._wires.pins[pin]
        if line.with_pio and function != _PIO0_FUNCTION:
            self._cut(self._wires.now_us)
        line.with_pio = function == _PIO0_FUNCTION
        return 0

    def load(self, hz: int, bases: int, listing: bytes, into: None) -> int:
        self._program = _Program(listing, hz, *divmod(bases, 256))
        self._state = _State()
        return 0

    def put(self, value: int, shift: int, out: None, into: None) -> int:
        """A negative value restarts the program. A single word's edges are not passed on."""
        self._cut(self._wires.now_us)
        if value < 0:
            self._state = replace(self._state, pc=0)
        else:
            self._state = self._program.run(self._state, value << shift & _WORD)[0]
        return 0

    def waiting(self, a: int, b: int, out: None, into: None) -> int:
        """The words that the program has yet to pull."""
        return max(math.ceil((self._burst.end_us - self._wires.now_us) / self._burst.period_us) - 1, 0)

    def feed(self, count: int, b: int, word: bytes | None, into: None) -> int:
        """Start the DMA or, with no word, abort it. What is in the FIFO still runs."""
        burst, now_us = self._burst, self._wires.now_us
        if word is None:
            begun = (now_us - burst.start_us) // burst.period_us + 1
            self._cut(burst.start_us + (begun + _FIFO_WORDS) * burst.period_us)
            return 0
        value = int.from_bytes(word, "little")
        self._state, period_us, edges = self._program.run(self._state, value)
        if self._program.run(self._state, value)[1:] != (period_us, edges):
            raise NotImplementedError("the bench's PIO only repeats a pattern")
        self._burst = Burst(edges, period_us, now_us, now_us + count * period_us)
        if all(self._wires.pins[pin].with_pio for pin in (*self._program.side_pins, self._program.out_pin)):
            for watcher in self._wires.burst_watchers:
                watcher(self._burst)
        return 0

    def _cut(self, at_us: float) -> None:
        if at_us < self._burst.end_us:
            self._burst.end_us = at_us
            self._burst.on_cut()
