"""The physical limit: how soon a bleed circuit can level a pack when its controller knows the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from evencell.circuit import BleedCircuit
from evencell.settings import Settings
from evencell_host.sim.pack import SeriesPack

LEVEL_PCT = 1.0  # a pack with no more imbalance than this is level

_STEP_S = 10
_RECORD_S = 60


@dataclass(frozen=True)
class Bleeders:
    """A board's circuit under the rules that bind every algorithm."""

    circuit: BleedCircuit
    duty: float  # the share of the time that a chosen cell really bleeds
    settings: Settings

    def mean_ma(self, cell_mv: float, temp_c: float) -> float:
        settings = self.settings
        allowed = settings["balance_cold_c"] <= temp_c <= settings["balance_hot_c"]
        return self.circuit.current_ma(cell_mv) * self.duty * (allowed and cell_mv >= settings["balance_floor_mv"])

    def most_at_once(self, cell_mv: float, temp_c: float) -> float:
        """Heat is slow, so its limits may be met on average and this need not be a whole number."""
        settings, circuit = self.settings, self.circuit
        count: float = settings["max_bleeding"]
        if die_mw := circuit.die_mw(cell_mv) * self.duty:
            count = min(count, settings["balance_die_mw"] / die_mw)
            if circuit.die_c_per_w:
                headroom_c = max(0.0, settings["balance_die_hot_c"] - temp_c)
                count = min(count, headroom_c / (circuit.die_c_per_w * die_mw / 1000))
        return count


@dataclass
class Limit:
    """The ideal controller's run. `level_s` is charge-or-rest time, or None if the scenario ends first."""

    needed_mah: float
    level_s: float | None = None
    lost_mwh: float = 0
    time_s: list[float] = field(default_factory=list)
    imbalance_pct: list[float] = field(default_factory=list)
    bled_mah: list[float] = field(default_factory=list)


def surplus_mah(pack: SeriesPack) -> list[float]:
    """The least that each cell must lose for the pack to be level."""
    missing_mah = pack.missing_mah
    target_mah = max(missing_mah) - pack.capacity_mah * LEVEL_PCT / 100
    return [max(0.0, target_mah - mah) for mah in missing_mah]


def least_time(alone: Sequence[float], most_at_once: float, neighbours: bool) -> float:
    """The shortest schedule that gives each cell the bleed time that it would need alone.

    No schedule beats the slowest cell, the slowest pair that may not overlap, or the total shared among the
    places. One that meets the largest of these exists, because the constraints form an interval matrix.
    """
    pairs = () if neighbours else map(sum, pairwise(alone))
    return max(*alone, *pairs, sum(alone) / most_at_once)


def physical_limit(pack: SeriesPack, bleeders: Bleeders, most_s: float) -> Limit:
    """Take a fresh pack through its duty, bleeding at every moment by the shortest schedule for what is left."""
    limit = Limit(needed_mah=sum(surplus_mah(pack)))
    switches = _IdealProtection(bleeders.settings)
    while True:
        surplus = surplus_mah(pack)
        level = max(surplus) < pack.capacity_mah * 1e-5
        over = level or pack.time_s >= most_s
        if over or pack.time_s >= len(limit.time_s) * _RECORD_S:
            limit.time_s.append(pack.time_s)
            limit.imbalance_pct.append(pack.imbalance_pct)
            limit.bled_mah.append(sum(pack.bled_mah))
        if over:
            limit.level_s = pack.time_s - pack.discharge_s if level else None
            limit.lost_mwh = pack.balance_loss_mwh
            return limit
        charge_on, discharge_on = switches.decide(pack.true_cell_mv)
        loaded = discharge_on and pack.duty is not None and pack.duty.phase == "discharge"
        balance_ma = [0.0] * pack.cells if loaded else _ideal_currents_ma(pack, surplus, bleeders)
        pack.step(_STEP_S, balance_ma, charge_on, discharge_on)


def _ideal_currents_ma(pack: SeriesPack, surplus: Sequence[float], bleeders: Bleeders) -> list[float]:
    full_ma = [bleeders.mean_ma(mv, pack.temp_c) for mv in pack.true_cell_mv]
    alone_h = [mah / ma if ma else 0.0 for mah, ma in zip(surplus, full_ma, strict=True)]
    count = bleeders.most_at_once(sum(pack.true_cell_mv) / pack.cells, pack.temp_c)
    if not count:
        return [0.0] * pack.cells
    left_h = max(least_time(alone_h, count, bleeders.circuit.neighbours), _STEP_S / 3600)
    return [-ma * hours / left_h for ma, hours in zip(full_ma, alone_h, strict=True)]


class _IdealProtection:
    """The firmware's voltage trips, so that the pack follows the course it would on a board."""

    def __init__(self, settings: Settings) -> None:
        self._high_mv = settings["cell_overvoltage_release_mv"], settings["cell_overvoltage_trip_mv"]
        self._low_mv = settings["cell_undervoltage_release_mv"], settings["cell_undervoltage_trip_mv"]
        self._charge_on = self._discharge_on = True

    def decide(self, cell_mv: Sequence[float]) -> tuple[bool, bool]:
        self._charge_on = max(cell_mv) < self._high_mv[self._charge_on]
        self._discharge_on = min(cell_mv) > self._low_mv[self._discharge_on]
        return self._charge_on, self._discharge_on
