"""What is done with a pack: charge, rest, discharge, rest, and again."""

from dataclasses import dataclass
from typing import Literal

Phase = Literal["charge", "rest_full", "discharge", "rest_empty"]
PHASES: tuple[Phase, ...] = ("charge", "rest_full", "discharge", "rest_empty")

_PATIENCE_S = 30  # how long a charger or a load waits for an open switch


@dataclass(frozen=True)
class Cycle:
    """Currents are magnitudes. A charge or a discharge also ends when its switch stays open."""

    charge_ma: float
    discharge_ma: float
    rest_full_s: float = 3600
    rest_empty_s: float = 3600
    cell_mv: float | None = None  # the charger's voltage per cell; None: the usual one
    taper_ma: float | None = None  # the charge ends at this current; None: C/20
    empty_pct: float = 10  # the discharge ends when a cell is down to this SOC...
    empty_mv: float = 0  # ...or the mean cell voltage to this
    start: Phase = "charge"


class Duty:
    """How far a pack has come in its cycling."""

    def __init__(self, cycle: Cycle, capacity_mah: float) -> None:
        self.cycle = cycle
        self.phase = cycle.start
        self.charges = 0  # completed
        self._taper_ma = min(capacity_mah / 20, cycle.charge_ma / 2) if cycle.taper_ma is None else cycle.taper_ma
        self._idle_s = 0.0

    def advance(self, dt_s: float, current_ma: float, lowest_pct: float, mean_mv: float) -> bool:
        """Account for a step. True if it began the next phase."""
        cycle = self.cycle
        if self.phase == "charge":
            self._idle_s = self._idle_s + dt_s if current_ma <= self._taper_ma else 0
            over = self._idle_s >= _PATIENCE_S
            self.charges += over
        elif self.phase == "discharge":
            self._idle_s = 0 if current_ma else self._idle_s + dt_s
            over = self._idle_s >= _PATIENCE_S or lowest_pct <= cycle.empty_pct or mean_mv <= cycle.empty_mv
        else:
            self._idle_s += dt_s
            over = self._idle_s >= (cycle.rest_full_s if self.phase == "rest_full" else cycle.rest_empty_s)
        if over:
            self.phase = PHASES[(PHASES.index(self.phase) + 1) % len(PHASES)]
            self._idle_s = 0
        return over
