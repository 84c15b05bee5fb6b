"""Bleed circuits: the front end's own switch, alone or driving a FET or a BJT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from evencell.balancing.limiter import Limiter
from evencell.circuit import BleedCircuit
from evencell.sample import Sample
from evencell.settings import Settings
from evencell_host.design.job import Job, Line, board_line, figure
from evencell_host.errors import UserError

Kind = Literal["internal", "nfet", "pfet", "bjt"]

_BASE_EMITTER_MV = 700
_E24 = (10, 11, 12, 13, 15, 16, 18, 20, 22, 24, 27, 30, 33, 36, 39, 43, 47, 51, 56, 62, 68, 75, 82, 91)
_STANDARD_OHM = [value * 10**decade / 100 for decade in range(8) for value in _E24]


@dataclass(frozen=True)
class Chip:
    """What a front end brings to the circuit. A zero is a figure that its maker does not give."""

    switch_ohm: float | None  # None: its pin only drives a gate
    input_range_ohm: tuple[float, float] = (0, math.inf)  # what its maker recommends for one resistor
    most_switch_ma: float = math.inf
    die_c_per_w: float = 0
    duty_pct: int = 100
    top_input_ua: float = 0  # drawn through the top cell's resistor for each switch that is on
    neighbours: bool = False


CHIPS = {
    # TI, "Cell Balancing with BQ76952, BQ76942 Battery Monitors". The duty is the driver's estimate at a fast scan.
    "bq769x2": Chip(25, (20, 100), most_switch_ma=100, die_c_per_w=66, duty_pct=83, top_input_ua=35),
    # TI, "Cell Balancing in bq208x Advanced Gas-Gauge Designs", and the bq29311's data sheet for the limit.
    "bq208x": Chip(500, (100, 500), most_switch_ma=10),
    "ata6870": Chip(None, neighbours=True),
}


@dataclass(frozen=True)
class Passive:
    kind: Kind
    chip: Chip
    job: Job
    input_ohm: float  # one of the two filter resistors
    load_ohm: float | None = None
    base_ohm: float = 240
    gain: float = 30
    threshold_mv: float = 1000
    cell_mv: float = 4200
    low_mv: float = 3300  # the lowest cell voltage at which it has to work
    ambient_c: int = 25
    bleeding: int | None = None  # cells at once; None: as many as is safe

    def __post_init__(self) -> None:
        if self.chip.switch_ohm is None and self.kind != "nfet":
            raise UserError("this chip's pins only drive the gates of N-channel FETs; choose nfet")
        if (self.bleeding or 0) > self.job.cells:
            raise UserError(f"{self.bleeding} cells cannot bleed in a pack of {self.job.cells}")

    @cached_property
    def circuit(self) -> BleedCircuit:
        """As a board file would declare it."""
        chip = self.chip
        circuit = BleedCircuit(
            input_ohm=0 if chip.switch_ohm is None else 2 * self.input_ohm,
            switch_ohm=chip.switch_ohm,
            load_ohm=self.load_ohm,
            neighbours=chip.neighbours,
            die_c_per_w=chip.die_c_per_w,
        )
        if self.kind == "bjt":
            # TI adds the base current to the divider's own, which errs high: the safe side for heat.
            switch_ma = circuit.switch_ma(self.cell_mv) + self.base_ma(self.cell_mv, loaded=False)
            circuit.input_ohm = self.cell_mv / switch_ma - (chip.switch_ohm or 0)
        return circuit

    def drive_mv(self, cell_mv: float) -> float:
        """What reaches the gate or the base resistor: the drop across one input resistor."""
        if self.chip.switch_ohm is None:
            return cell_mv
        divider = BleedCircuit(input_ohm=2 * self.input_ohm, switch_ohm=self.chip.switch_ohm)
        return divider.switch_ma(cell_mv) * self.input_ohm

    def base_ma(self, cell_mv: float, *, loaded: bool) -> float:
        """`loaded` allows for the divider's sag under the base current."""
        source_ohm = self.input_ohm * (1 - self.drive_mv(cell_mv) / cell_mv) if loaded else 0
        return max(self.drive_mv(cell_mv) - _BASE_EMITTER_MV, 0) / (self.base_ohm + source_ohm)

    @property
    def current_ma(self) -> float:
        return self.circuit.current_ma(self.cell_mv)

    @property
    def mean_ma(self) -> float:
        return self._limiter.mean_ma(self.cell_mv)

    @cached_property
    def _settings(self) -> Settings:
        return Settings({"cells": self.job.cells, "max_bleeding": self.job.cells})

    @cached_property
    def _limiter(self) -> Limiter:
        limiter = Limiter(self._settings, self.circuit, self.job.cells)
        limiter.duty_pct = self.chip.duty_pct
        return limiter

    @property
    def safe_cells(self) -> int:
        """How many the firmware's limiter would let bleed at once, were `max_bleeding` no limit."""
        sample = Sample(self.job.cells)
        sample.high_mv, sample.hottest_c = round(self.cell_mv), self.ambient_c
        if self.ambient_c > self._settings["balance_hot_c"]:
            return 0
        return min(self._limiter.slots(sample), self.job.cells if self.chip.neighbours else (self.job.cells + 1) // 2)

    @property
    def at_once(self) -> int:
        return self.bleeding or max(self.safe_cells, 1)

    @property
    def die_rise_c(self) -> float:
        """Were the switches never paused."""
        return self.at_once * self.circuit.die_mw(self.cell_mv) / 1000 * self.circuit.die_c_per_w

    @property
    def top_cell_error_mv(self) -> float:
        return self.at_once * self.chip.top_input_ua * self.input_ohm / 1000

    @property
    def turns(self) -> float:
        """With one cell low all the others bleed, and each gets one turn in this many."""
        others = self.job.cells - 1
        return max(others / self.at_once, 1 if self.chip.neighbours or others < 2 else 2)

    def sized_for(self, current_ma: float) -> "Passive":
        """With the standard (E24) resistor that gives the most current up to this."""
        for ohm in _STANDARD_OHM:
            trial = replace(self, input_ohm=ohm) if self.kind == "internal" else replace(self, load_ohm=ohm)
            if trial.current_ma <= current_ma:
                return trial
        raise UserError(f"{current_ma:g} mA is too little: the chip's own path draws {figure(trial.current_ma)} mA")

    def problems(self) -> Iterator[str]:
        chip, switch_ma = self.chip, self.circuit.switch_ma(self.cell_mv)
        low_ohm, high_ohm = chip.input_range_ohm
        if not low_ohm <= self.input_ohm <= high_ohm:
            yield f"input resistors of {self.input_ohm:g} ohm are outside the chip's {low_ohm:g} to {high_ohm:g} ohm"
        if switch_ma > chip.most_switch_ma:
            yield f"{figure(switch_ma)} mA through the chip's switch is over its limit of {chip.most_switch_ma:g} mA"
        if self.at_once > self.safe_cells:
            yield f"at {self.ambient_c} C the firmware lets {self.safe_cells} cells bleed at once, not {self.at_once}"
        if self.kind in ("nfet", "pfet") and self.drive_mv(self.low_mv) <= self.threshold_mv:
            yield f"at {self.low_mv:g} mV the gate drive does not pass the FET's threshold of {self.threshold_mv:g} mV"
        if self.kind == "bjt" and self.gain * self.base_ma(self.low_mv, loaded=True) < self.circuit.load_ma(
            self.low_mv
        ):
            yield f"at {self.low_mv:g} mV a gain of {self.gain:g} does not saturate the BJT, which then takes the heat"

    def lines(self) -> Iterator[Line]:
        circuit, chip, cell_mv, at_once = self.circuit, self.chip, self.cell_mv, self.at_once
        switch_ma, load_ma = circuit.switch_ma(cell_mv), circuit.load_ma(cell_mv)
        shares = f": {figure(load_ma)} in the load, {figure(switch_ma)} in the chip" if load_ma and switch_ma else ""
        yield "current", f"{figure(self.current_ma)} mA at {cell_mv:g} mV{shares}"
        yield "duty", f"{chip.duty_pct} %, for a mean of {figure(self.mean_ma)} mA"
        yield from self._drive_lines()
        if load_ma:
            yield "load resistor", f"{self.load_ohm:g} ohm, {figure(load_ma * cell_mv / 1000)} mW"
        if switch_ma:
            yield "input resistors", f"{self.input_ohm:g} ohm, {figure(switch_ma**2 * self.input_ohm / 1000)} mW each"
            yield "die power", f"{figure(circuit.die_mw(cell_mv))} mW a cell"
        limits = ["balance_die_mw"] * bool(switch_ma) + ["balance_die_hot_c"] * bool(switch_ma and chip.die_c_per_w)
        within = [f"{name} {self._settings[name]}" for name in limits] + ["no neighbours"] * (not chip.neighbours)
        yield "safe at once", f"{self.safe_cells} cells at {self.ambient_c} C ({', '.join(within) or 'no limit'})"
        yield f"with {at_once} bleeding", f"{figure(at_once * self.mean_ma * cell_mv / 1e6)} W of heat on the board"
        if self.die_rise_c:
            mean_c = self.die_rise_c * chip.duty_pct / 100
            yield "  die rise", f"{figure(self.die_rise_c)} C without pauses, {figure(mean_c)} C at this duty"
        elif switch_ma:
            yield "  die rise", "unknown; give --die-c-per-w"
        if self.top_cell_error_mv:
            yield "  top cell", f"reads {figure(self.top_cell_error_mv)} mV low, which the driver corrects"
        yield from self.job.lines(self.mean_ma, self.mean_ma / self.turns)
        yield board_line("BleedCircuit", vars(circuit))

    def _drive_lines(self) -> Iterator[Line]:
        levels = self.cell_mv, self.low_mv
        if self.kind == "bjt":
            high, low = (figure(self.base_ma(mv, loaded=True)) for mv in levels)
            yield "base current", f"{high} mA, and {low} mA at {self.low_mv:g} mV, with the divider under load"
        elif self.kind != "internal":
            sign, where = (-1, "upper") if self.kind == "pfet" else (1, "lower")
            high, low = (figure(sign * self.drive_mv(mv)) for mv in levels)
            source = "from the pin" if self.chip.switch_ohm is None else f"across the {where} input resistor"
            yield "gate drive", f"{high} mV {source}, and {low} mV at {self.low_mv:g} mV"
