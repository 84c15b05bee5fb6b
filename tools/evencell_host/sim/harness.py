"""The wiring between a pack and its front end, with the ways in which it fails."""

from collections.abc import Sequence
from typing import Literal, Protocol


class Pack(Protocol):
    """Anyone's pack model."""

    @property
    def cell_mv(self) -> Sequence[float]:
        """Terminal voltages, from the bottom cell up."""

    @property
    def current_ma(self) -> float:
        """Positive current charges."""

    @property
    def temp_c(self) -> float: ...

    def step(self, dt_s: float, balance_ma: Sequence[float], charge_on: bool, discharge_on: bool) -> None:
        """balance_ma: mean balancing current into each cell over the step; bleeding is negative."""


class Harness:
    """All that a virtual chip knows of the pack. Cells are indexed from 0."""

    def __init__(self, pack: Pack) -> None:
        self.pack = pack
        self.cells = len(pack.cell_mv)
        self.mend()

    def mend(self) -> None:
        self.lead_ohm = 0.0  # of each sense lead
        self.loose_taps: dict[int, float] = {}  # cell -> how far the tap above it has drifted, in mV
        self.thermistor: Literal["ok", "open", "shorted"] = "ok"
        self.frozen_mv: list[float] | None = None
        self.stuck_bleeders: set[int] = set()
        self.dead_bleeders: set[int] = set()
        self.welded_switches = False

    @property
    def current_ma(self) -> float:
        return self.pack.current_ma

    @property
    def temp_c(self) -> float:
        return self.pack.temp_c

    def sensed_mv(self, bleed_ma: Sequence[float] | None = None) -> Sequence[float]:
        """The voltages at the chip's end of the leads. `bleed_ma`: what flows out of each cell just now."""
        if self.frozen_mv is not None:
            return self.frozen_mv
        shifts = self.loose_taps
        if bleed_ma is not None and self.lead_ohm:
            shifts = dict(shifts)
            for cell, current_ma in enumerate(bleed_ma):
                shifts[cell] = shifts.get(cell, 0) - current_ma * self.lead_ohm
                shifts[cell - 1] = shifts.get(cell - 1, 0) + current_ma * self.lead_ohm
        if not shifts:
            return self.pack.cell_mv
        return [
            cell_mv + shifts.get(cell, 0) - shifts.get(cell - 1, 0) for cell, cell_mv in enumerate(self.pack.cell_mv)
        ]

    def bleed_share(self, cell: int, commanded: float) -> float:
        """The share of the time that a bleeder conducts, given the share that it is told to."""
        if cell in self.stuck_bleeders:
            return 1.0
        return 0.0 if cell in self.dead_bleeders else commanded
