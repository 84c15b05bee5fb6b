"""Circuits that move charge between neighbours: an inductor or a capacitor for each."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from evencell.active.circuits import Capacitive, Inductive
from evencell_host.design.job import Job, Line, board_line, figure

_LEFT_SHARE = 0.2  # a capacitor's current fades with the imbalance, so it never quite finishes
_OVERVOLTAGE_MV = 50  # the default trip, above a full cell


@dataclass(frozen=True)
class Inductor:
    job: Job
    inductance_uh: float = 470
    resistance_mohm: float = 135
    rating_ma: float = 2000
    core: str = "toroid"
    hz: int = 3000
    cell_mv: float = 4200
    stages: int | None = None  # running at once; None: all

    @property
    def _parts(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("inductance_uh", "resistance_mohm", "rating_ma", "core", "hz")}

    @cached_property
    def circuit(self) -> Inductive:
        return Inductive(**self._parts)  # type: ignore[arg-type]

    @property
    def current_ma(self) -> float:
        return self.circuit.drawn_ma(self.cell_mv, self.cell_mv)

    def closing_ma(self, sign: int) -> float:
        """How fast one high (1) or low (-1) cell closes on the rest, by the firmware's plan, in its worst place."""
        cells, longest = self.job.cells, 0.0
        for odd in range(cells):
            flows = array("f", [0] * cells)
            for _ in self.circuit.plan([sign * (cell == odd) for cell in range(cells)], self.cell_mv, flows):
                pass
            longest = max(longest, *flows, sum(flows) / (self.stages or cells))
        return self.current_ma / longest

    def problems(self) -> Iterator[str]:
        try:
            self.circuit.check_peak(round(self.cell_mv + _OVERVOLTAGE_MV))
        except ValueError as error:
            yield str(error)
        if self.circuit.efficiency(1, self.cell_mv, self.cell_mv) < 0.5:
            yield "a stage loses more than it passes on; raise the inductance or the frequency"

    def lines(self) -> Iterator[Line]:
        circuit, cell_mv = self.circuit, self.cell_mv
        stage, transformer = (circuit.efficiency(cell, cell_mv, cell_mv) for cell in (1, 0))
        yield "current", f"{figure(self.current_ma)} mA at {cell_mv:g} mV, out of the cell that gives"
        yield "duty", f"50 % at {self.hz} Hz"
        yield "peak", f"{figure(circuit.peak_ma(cell_mv))} mA, and at worst {figure(circuit.worst_peak_ma(cell_mv))} mA"
        yield "efficiency", f"{100 * stage:.0f} % a stage, {100 * transformer:.0f} % from the bottom cell to the top"
        yield "heat", f"{figure((1 - stage) * self.current_ma * cell_mv / 1000)} mW a stage, none of it in the die"
        yield "at once", f"{min(self.stages or self.job.cells, self.job.cells)} stages"
        yield from self.job.lines(self.closing_ma(1), self.closing_ma(-1))
        yield board_line("Inductive", self._parts)


@dataclass(frozen=True)
class Capacitor:
    job: Job
    capacitance_uf: float = 100
    loop_mohm: float = 650
    hz: int = 3000
    cell_mv: float = 4200
    mv_per_pct: float = 8  # the slope of the OCV curve where it balances

    @property
    def _parts(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("capacitance_uf", "loop_mohm", "hz")}

    @cached_property
    def circuit(self) -> Capacitive:
        return Capacitive(**self._parts)  # type: ignore[arg-type]

    @property
    def difference_mv(self) -> float:
        return self.job.imbalance_pct * self.mv_per_pct

    @property
    def current_ma(self) -> float:
        """At the start."""
        return self.circuit.drawn_ma(self.cell_mv, self.cell_mv - self.difference_mv)

    @property
    def closing_ma(self) -> float:
        """The imbalance over the time that an end cell takes. Charge spreads along the chain as heat along a rod."""
        cells = self.job.cells
        angles = np.pi * np.arange(1, cells) / cells
        modes = np.cos(np.outer(angles, np.arange(cells) + 0.5))
        weights, rates = 2 / cells * modes[:, 0], 2 - 2 * np.cos(angles)
        # In units of the time that the starting current would take.
        times = np.geomspace(0.01, 1000, 5000)
        spread = np.ptp((np.exp(-np.outer(times, rates)) * weights) @ modes, axis=1)
        return self.current_ma / float(times[np.argmax(spread <= _LEFT_SHARE)])

    def problems(self) -> Iterator[str]:
        if self.difference_mv < 10:
            yield f"the cells differ by only {figure(self.difference_mv)} mV, too little to tell which holds more"

    def lines(self) -> Iterator[Line]:
        yield "current", f"{figure(self.current_ma)} mA at first, with neighbours {figure(self.difference_mv)} mV apart"
        yield "duty", f"50 % at {self.hz} Hz"
        yield "heat", f"{figure(self.current_ma * self.difference_mv / 1000)} mW a stage, none of it in the die"
        yield "at once", f"{self.job.cells - 1} stages; the times are until {_LEFT_SHARE:.0%} of the imbalance is left"
        yield from self.job.lines(self.closing_ma, self.closing_ma)
        yield board_line("Capacitive", self._parts)
