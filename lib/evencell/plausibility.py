"""Checks that a sample can be true, and that the hardware does what it reports."""

from evencell import faults
from evencell.frozen import FrozenCheck

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.sample import Sample
    from evencell.settings import Settings

_MIN_CELL_MV = 500
_MAX_CELL_MV = 5000
_MIN_C = -50
_MAX_C = 150
_DEEP_DISCHARGE_MV = 1500  # copper dissolves below this, and charging then grows shorts
_STACK_TOLERANCE_MV = 1500  # under one cell, so a cell that `cells` leaves out is noticed
_LOOSE_TAP_SPREAD_MV = 500
_LOOSE_TAP_SURE_MV = 1200  # near empty, honest cells can be 500 mV apart

_OPEN_WIRE = faults.OPEN_WIRE.bit
_IMPLAUSIBLE = faults.IMPLAUSIBLE.bit
_FROZEN = faults.FROZEN.bit
_DEEP_DISCHARGE = faults.DEEP_DISCHARGE.bit
_SWITCH_STUCK = faults.SWITCH_STUCK.bit


class Plausibility:
    def __init__(self, settings: "Settings") -> None:
        self._settings = settings
        self._leaked = False
        self.reload()

    def reload(self) -> None:
        settings = self._settings
        self._knee_mv = settings.chemistry.knee_mv
        self._leak_ma = settings["switch_leak_ma"]
        self._frozen = FrozenCheck(settings)
        self._stack_disagreed = True  # a first sample gets no second chance: `cells` may be wrong

    def causes(self, sample: "Sample") -> int:
        """The bits of the faults whose cause shows in this sample."""
        found = 0
        low_mv, high_mv = sample.low_mv, sample.high_mv
        if high_mv - low_mv >= _LOOSE_TAP_SPREAD_MV and self._is_loose_tap(sample):
            found = _OPEN_WIRE
        elif low_mv < _MIN_CELL_MV or high_mv > _MAX_CELL_MV:
            found = _IMPLAUSIBLE
        elif low_mv < _DEEP_DISCHARGE_MV:
            found = _DEEP_DISCHARGE
        if not sample.alarms and (sample.coldest_c < _MIN_C or sample.hottest_c > _MAX_C):
            found |= _IMPLAUSIBLE

        # A chip takes these readings at different moments, so each of the next two has to show twice running.
        stack_mv = sample.stack_mv
        disagrees = stack_mv != 0 and abs(stack_mv - sample.sum_mv) > _STACK_TOLERANCE_MV + (stack_mv >> 7)
        if disagrees and self._stack_disagreed:
            found |= _IMPLAUSIBLE
        self._stack_disagreed = disagrees

        current_ma = sample.current_ma
        leaks = 0 < self._leak_ma < abs(current_ma) and not (
            sample.charge_on or sample.may_charge if current_ma > 0 else sample.discharge_on or sample.may_discharge
        )
        if leaks and self._leaked:
            found |= _SWITCH_STUCK
        self._leaked = leaks

        # A frozen converter also holds the current that flowed before the switch opened.
        return found & ~_SWITCH_STUCK | _FROZEN if self._frozen.check(sample) else found

    def _is_loose_tap(self, sample: "Sample") -> bool:
        """Two neighbours, one far high and one far low, whose sum is normal."""
        if sample.cells < 3 or abs(sample.high_cell - sample.low_cell) != 1:
            return False
        pair_mv, spread_mv = sample.high_mv + sample.low_mv, sample.high_mv - sample.low_mv
        others_mv = (sample.sum_mv - pair_mv) // (sample.cells - 2)
        if others_mv < self._knee_mv and spread_mv < _LOOSE_TAP_SURE_MV:
            return False
        return abs(pair_mv - 2 * others_mv) < spread_mv // 4

    def evidence(self, fault: faults.Fault, sample: "Sample") -> str:
        """The readings behind one of this class's faults, with their limits."""
        low = f"cell {sample.low_cell + 1} at {sample.low_mv} mV"
        high = f"cell {sample.high_cell + 1} at {sample.high_mv} mV"
        if fault is faults.OPEN_WIRE:
            return f"{low}, {high}"
        if fault is faults.DEEP_DISCHARGE:
            return f"{low}, limit {_DEEP_DISCHARGE_MV} mV"
        if fault is faults.SWITCH_STUCK:
            return f"{sample.current_ma} mA, limit {self._leak_ma} mA"
        if fault is faults.FROZEN:
            return f"{self._frozen.unanswered_mah} mAh flowed, and the sum stayed at {sample.sum_mv} mV"
        if fault is not faults.IMPLAUSIBLE:
            return ""
        if sample.low_mv < _MIN_CELL_MV or sample.high_mv > _MAX_CELL_MV:
            return f"{low}, {high}, limits {_MIN_CELL_MV} and {_MAX_CELL_MV} mV"
        if self._stack_disagreed:
            return f"the cells sum to {sample.sum_mv} mV but the stack is {sample.stack_mv} mV; is 'cells' right?"
        return f"{sample.coldest_c} to {sample.hottest_c} C, limits {_MIN_C} and {_MAX_C} C"
