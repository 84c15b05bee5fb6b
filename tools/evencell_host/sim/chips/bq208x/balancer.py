"""The gauge's threshold and window balancing, after TI's SLVA155."""

from evencell_host.sim.bleeders import Bleeders
from evencell_host.sim.chips.bq208x.flash import DataFlash
from evencell_host.sim.chips.bq208x.meter import Meter

_DISABLED_MV = 0xFFFF


class Balancer:
    """Only the highest cell is bypassed: no document says that several can be.

    A new threshold waits for the next charge. The other parameters, and disabling, act at the next interval.
    """

    def __init__(self, flash: DataFlash, bleeders: Bleeders) -> None:
        self.working_threshold_mv = 0
        self._flash = flash
        self._bleeders = bleeders
        self._next_check_us: int | None = None  # None outside a charge

    def follow_charge(self, charging: bool, now_us: int) -> None:
        if charging and self._next_check_us is None:
            self.working_threshold_mv = self._flash.balancing.threshold_mv
            self._next_check_us = now_us
        elif not charging and self._next_check_us is not None:
            self._next_check_us = None
            self._bypass(None, now_us)

    def catch_up(self, meter: Meter, now_us: int) -> None:
        while self._next_check_us is not None and self._next_check_us <= now_us:
            self._bypass(self._choose(meter.cell_mv), self._next_check_us)
            self._next_check_us += max(self._flash.balancing.interval_s, 1) * 1_000_000

    def _choose(self, cell_mv: list[int]) -> int | None:
        threshold_mv, window_mv, min_mv, _ = self._flash.balancing
        if _DISABLED_MV in (threshold_mv, self.working_threshold_mv):
            self.working_threshold_mv = threshold_mv
        highest_mv, lowest_mv = max(cell_mv), min(cell_mv)
        if highest_mv > self.working_threshold_mv + window_mv or lowest_mv > self.working_threshold_mv:
            self.working_threshold_mv += window_mv
        elif highest_mv - lowest_mv > min_mv and highest_mv > self.working_threshold_mv:
            return cell_mv.index(highest_mv)
        return None

    def _bypass(self, chosen: int | None, at_us: int) -> None:
        for cell in self._bleeders.commanded():
            self._bleeders.switch(cell, False, at_us)
        if chosen is not None:
            self._bleeders.switch(chosen, True, at_us)
