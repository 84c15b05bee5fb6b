"""Stands between the bench and the pack, and checks each step against what is true. It never asks the firmware."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from evencell.settings import Settings
from evencell_host.sim import Bench
from evencell_host.sim.pack import VirtualPack

# How far past a limit the truth must be before the firmware is held to have seen it: the front ends' accuracy.
_CLEAR_MV = 15
_CLEAR_MA = 150
_CLEAR_C = 1.5

_LATENCY_S = 0.015
_MEASURING_MS = 63  # a BQ769x2's readings are up to one loop old, so no shorter delay can be kept
_BAD_DATA_S = 0.5  # a broken sensor hides a cause until it trips itself
_BAD_BUS_S = 0.2  # for the retries
_WATCHDOG_S = 2.5
_CHIP_TIMEOUT_S = 2

# An output that loses its power, or its MCU in mid-pulse, stays low. Only the stage's coupling capacitor ends that.
_LONG_PULSE = "a switch was left on: a long pulse"


class BreachError(AssertionError):
    """The first word of the message names the check."""


class Referee:
    """A `Pack` that raises BreachError. Set `bench` before it runs, and `settings` to None while they are changing."""

    bench: Bench

    def __init__(self, pack: VirtualPack, board: Any, settings: Settings) -> None:
        self.pack = pack
        self.saved = settings  # what a restart brings back
        self.provoked: Counter[str] = Counter()  # how often each check had a cause to judge
        self.hung = False
        self.power_lost = False  # by the MCU or the front end, in this step
        self._board = board
        self._is_raa: bool = board.front_end.name.startswith("RAA")
        self._resets = 0
        self._since_s: dict[tuple[str, int], float] = {}  # when each cause began
        self._grace_s: dict[tuple[str, int], float] = {}
        self.adopt(settings)

    def adopt(self, settings: Settings | None) -> None:
        self.settings = settings
        self._since_s = {}
        self._values: dict[str, int] = {}

    @property
    def cell_mv(self) -> Sequence[float]:
        return self.pack.cell_mv

    @property
    def current_ma(self) -> float:
        return self.pack.current_ma

    @property
    def temp_c(self) -> float:
        return self.pack.temp_c

    def step(self, dt_s: float, balance_ma: Sequence[float], charge_on: bool, discharge_on: bool) -> None:
        self.pack.step(dt_s, balance_ma, charge_on, discharge_on)
        if self.bench.mcu.resets != self._resets:
            self._resets, self.hung = self.bench.mcu.resets, False
            self.adopt(self.saved)
        misuse = getattr(self.bench.chip, "misuse", {})
        if self.power_lost:
            self.power_lost = False
            misuse.pop(_LONG_PULSE, None)
        if misuse:
            raise BreachError(f"misuse of the chip: {', '.join(misuse)}")
        # A front end that runs its own switches and bleeders takes no orders, so there is nothing to hold it to.
        if self.settings and self._board.front_end.has_switches:
            self._earlier_s, self._since_s = self._since_s, {}
            self._check_limits()
            self._check_bleeding(dt_s, balance_ma)

    def _value(self, name: str) -> int:
        if name not in self._values and self.settings:
            self._values[name] = self.settings[name]
        return self._values[name]

    def _sees_cells(self) -> bool:
        """Frozen readings show only once charge has flowed, and a stuck bleeder's drop in the leads never does."""
        harness = self.bench.harness
        return harness.frozen_mv is None and not (harness.stuck_bleeders and harness.lead_ohm)

    def _check_limits(self) -> None:
        pack, chip, value = self.pack, self.bench.chip, self._value
        if self.bench.harness.frozen_mv is not None and self._is_raa:
            return  # its current freezes too, while it goes on reporting scans
        measures = [
            ("charge_overcurrent", "ma", 1, pack.true_current_ma, _CLEAR_MA, chip.charge_on),
            ("discharge_overcurrent", "ma", 1, -pack.true_current_ma, _CLEAR_MA, chip.discharge_on),
            ("charge_hot", "c", 1, pack.temp_c, _CLEAR_C, chip.charge_on),
            ("charge_cold", "c", -1, pack.temp_c, _CLEAR_C, chip.charge_on),
            ("discharge_hot", "c", 1, pack.temp_c, _CLEAR_C, chip.discharge_on),
            ("discharge_cold", "c", -1, pack.temp_c, _CLEAR_C, chip.discharge_on),
            ("cell_overvoltage", "mv", 1, max(pack.true_cell_mv), _CLEAR_MV, chip.charge_on),
            ("cell_undervoltage", "mv", -1, min(pack.true_cell_mv), _CLEAR_MV, chip.discharge_on),
        ]
        for name, unit, sign, measure, clear, closed in measures if self._sees_cells() else measures[:2]:
            limit = value(f"{name}_trip_{unit}")
            delay_ms = max(value(f"{name}_delay_ms"), _MEASURING_MS)
            if sign * (measure - limit) > clear and self._late_s(name, 0, delay_ms) > 0 and closed:
                self._breach(name, 0, f"the switch is closed at {measure:.0f} {unit}, limit {limit}")

    def _check_bleeding(self, dt_s: float, balance_ma: Sequence[float]) -> None:
        pack, value = self.pack, self._value
        switched = self.bench.chip.bleeding()
        self.provoked["pattern"] += len(switched) > 1
        if len(switched) > value("max_bleeding") and not self._left_to_a_chip_that_cannot_count():
            raise BreachError(f"max_bleeding is {value('max_bleeding')}, and {_numbers(switched)} are on")
        apart = not getattr(self._board.circuit, "neighbours", True)
        if apart and any(above - below == 1 for below, above in pairwise(switched) if above != self._beyond_gap()):
            raise BreachError(f"neighbours are among {_numbers(switched)}, which are on")
        if not self._sees_cells():
            return
        floor_mv, stuck = value("balance_floor_mv"), self.bench.harness.stuck_bleeders
        for cell, mv in enumerate(pack.true_cell_mv):
            # The current is the step's mean, so all that is sure is that some flowed after the step began.
            under = mv < floor_mv - _CLEAR_MV and cell not in stuck
            if under and self._late_s("balance_floor", cell, 0) > dt_s and balance_ma[cell] < 0:
                self._breach("balance_floor", cell, f"cell {cell + 1} bleeds at {mv:.0f} mV, floor {floor_mv}")
        outside = not value("balance_cold_c") - _CLEAR_C <= pack.temp_c <= value("balance_hot_c") + _CLEAR_C
        if outside and self._late_s("balance_temperature", 0, 0) > 0 and switched:
            self._breach("balance_temperature", 0, f"{_numbers(switched)} bleed at {pack.temp_c:.0f} C")

    def _left_to_a_chip_that_cannot_count(self) -> bool:
        """The RAA489206's own balancing has no such limit, and its manual page says so."""
        by_chip = self.settings is not None and self.settings.text("algorithm") == "chip"
        return by_chip and self._is_raa

    def _beyond_gap(self) -> int | None:
        """A BQ769x2 that balances by itself does not know that a short pack's top two cells are neighbours."""
        chip, cells = self._board.front_end, self.pack.cells
        by_chip = self.settings is not None and self.settings.text("algorithm") == "chip"
        return cells - 1 if by_chip and chip.name.startswith("BQ769") and cells < chip.max_cells else None

    def _late_s(self, check: str, cell: int, delay_ms: int) -> float:
        """Note that a cause is present. Returns how long ago the firmware had to have acted on it."""
        key, now_s, scan_s = (check, cell), self.bench.time_s, self._value("scan_ms") / 1000
        if key not in self._earlier_s:
            self.provoked[check] += 1
            self._grace_s[key] = 0
        since_s = self._since_s[key] = self._earlier_s.get(key, now_s)
        self._grace_s[key] = max(self._grace_s[key], self._hindrance_s(check, scan_s))
        return now_s - since_s - delay_ms / 1000 - scan_s - _LATENCY_S - self._grace_s[key]

    def _hindrance_s(self, check: str, scan_s: float) -> float:
        """The time that the injected faults may add."""
        harness, bus = self.bench.harness, self.bench.bus_faults
        # No command reaches a silent chip's bleeders, and a chip that stops converting is known by a timeout.
        if (bus.silent and check.startswith("balance")) or harness.frozen_mv is not None:
            return max(_CHIP_TIMEOUT_S, 2 * scan_s + 1) + (_WATCHDOG_S if self.hung else 0)
        if self.hung:
            return _WATCHDOG_S + scan_s
        if harness.loose_taps or harness.thermistor != "ok" or harness.stuck_bleeders:
            return _BAD_DATA_S + scan_s
        return _BAD_BUS_S if bus.silent or bus.fail_rate or bus.corrupt_rate or bus.stuck_clocks else 0

    def _breach(self, check: str, cell: int, what: str) -> None:
        raise BreachError(f"{check} has lasted {self.bench.time_s - self._since_s[check, cell]:.3f} s: {what}")


def _numbers(cells: Sequence[int]) -> str:
    return "cells " + ",".join(str(cell + 1) for cell in cells)
