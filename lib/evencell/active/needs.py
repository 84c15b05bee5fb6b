"""From a bleeding rule to a signed surplus: bleeding only asks who has too much, and a transfer also who lacks."""

import math
from array import array

from evencell.balancing import CHARGE, DISCHARGE, Algorithm

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from evencell.active.scheduler import Scheduler
    from evencell.sample import Sample

_MEMORY_MS = 300_000  # of the mean current, and of a cell's polarisation
_LONG_REST_S = 6 * 3600
_AFTERMATH_MS = 3 * 3_600_000  # cells relax for this long after a run, and may show that it ended too soon
_READY_PCT = 35  # the cells should be lined up for an end this far before it
_MARGIN = 2  # on the time that lining them up takes


def _common_part(one: float, other: float) -> float:
    """The one nearer to zero, or zero if their signs differ."""
    return 0.0 if one * other <= 0 else one if abs(one) < abs(other) else other


class _Adapter(Algorithm):
    def __init__(self, rule: "Any", scheduler: "Scheduler") -> None:
        super().__init__(rule.settings, rule.gauge)
        self._rule = rule
        self._scheduler = scheduler
        self._rules_excess = array("f", [0] * rule.settings["cells"])

    def _remembered(self) -> float:
        return math.exp(-self.settings["balance_interval_ms"] / _MEMORY_MS)


class ByCharge(_Adapter):
    """Lines the cells up at the top while the pack charges, and at the bottom while it discharges.

    What a cell has too much for both ends moves at once. What it lacks for one end and has over for the other, as a
    small cell does, moves only when that end draws near, so that shallow cycles do not carry it to and fro.
    """

    has_budgets = True
    _idle_ms = _AFTERMATH_MS
    _heading = CHARGE
    _mean_ma: float | None = None

    def decide(self, sample: "Sample", flow: int, excess: "array[float]") -> "Iterator[None]":
        rule, gauge, settings = self._rule, self.gauge, self.settings
        yield from rule.decide(sample, flow, self._rules_excess)
        hours_left = self._follow(sample)
        # In a long rest the rule's own cautions hold, such as not to chase a leak.
        if not gauge.ready or (gauge.idle_s > _LONG_REST_S and not any(self._rules_excess)):
            self._stand_by(excess, rule.reason)
            return
        sure_mah, likely_mah = array("f", excess), array("f", excess)
        yield from self._assess(sample, hours_left, sure_mah, likely_mah)

        # Only what is sure moves, and a run ends before one more interval would overshoot.
        step_mah = self._scheduler.mean_ma(sample.high_mv) * settings["balance_interval_ms"] / 3_600_000
        limit = "soc_stop_mah" if self._idle_ms < _AFTERMATH_MS else "soc_start_mah"
        least_mah = max(2 * step_mah, settings[limit] - settings["soc_stop_mah"]) if self._idle_ms else step_mah
        spread_mah = max(likely_mah) - min(likely_mah)
        if spread_mah <= settings[limit]:
            self._stand_by(excess, f"{round(spread_mah)} mAh are due to move, and {limit} is {settings[limit]}")
        elif max(sure_mah) - min(sure_mah) <= least_mah:
            self._stand_by(excess, f"the cells may be {round(spread_mah)} mAh apart, but too little of that is sure")
        else:
            self._idle_ms = 0
            self.reason = ""
            excess[:] = sure_mah

    def _assess(
        self, sample: "Sample", hours_left: float, sure_mah: "array[float]", likely_mah: "array[float]"
    ) -> "Iterator[None]":
        """Fill in each cell's surplus that is due to move: as estimated, and less the doubt."""
        gauge, top_pct = self.gauge, self.settings["soc_target_pct"]
        ahead_pct, behind_pct = (top_pct, 0) if self._heading == CHARGE else (0, top_pct)
        by_capacity = self.settings.text("algorithm") != "soc"
        for cell in range(sample.cells):
            likely_mah[cell] = gauge.surplus(cell, ahead_pct if by_capacity else None)[0]
            yield
        end_is_near = hours_left <= 0 or not by_capacity
        if not end_is_near:
            yield from self._scheduler.plan(sample, likely_mah)
            end_is_near = hours_left <= _MARGIN * self._scheduler.hours_needed

        for cell in range(sample.cells):
            both_mah = _common_part(likely_mah[cell], gauge.surplus(cell, behind_pct if by_capacity else None)[0])
            yield
            # A transfer can be undone, so what both ends want is held back by only one sigma of the present SOC.
            sure = math.copysign(max(abs(both_mah) - gauge.surplus(cell, None)[1], 0), both_mah)
            yield
            if end_is_near:
                sure = max(sure, self._rule.surplus_mah(cell, ahead_pct), key=abs)
                yield
            else:
                likely_mah[cell] = both_mah
            sure_mah[cell] = sure

    def _stand_by(self, excess: "array[float]", reason: str) -> None:
        self._idle_ms = min(self._idle_ms + self.settings["balance_interval_ms"], _AFTERMATH_MS)
        self.reason = reason
        excess[:] = array("f", [0] * len(excess))

    def _follow(self, sample: "Sample") -> float:
        """Note which end the pack is heading for. Returns the hours until the cells should be lined up for it."""
        settings = self.settings
        kept = 0.0 if self._mean_ma is None else self._remembered()
        self._mean_ma = mean_ma = kept * (self._mean_ma or 0) + (1 - kept) * sample.current_ma
        if abs(mean_ma) > settings["rest_ma"]:
            self._heading = CHARGE if mean_ma > 0 else DISCHARGE
        soc_pct = self.gauge.soc_pct
        to_end_pct = settings["soc_target_pct"] - soc_pct if self._heading == CHARGE else soc_pct
        return (to_end_pct - _READY_PCT) / 100 * settings["capacity_mah"] / max(abs(mean_ma), 1)


class ByVoltage(_Adapter):
    """Passes on only the millivolts that no resistance can explain, at the pack's current or the circuit's own."""

    _recent_ma = 0.0

    def decide(self, sample: "Sample", flow: int, excess: "array[float]") -> "Iterator[None]":
        scheduler = self._scheduler
        yield from self._rule.decide(sample, flow, self._rules_excess)
        # The pause before a decision takes away about half of what the circuit's own current drops.
        own_ma = max(max(scheduler.net_ma), -min(scheduler.net_ma)) / 2
        self._recent_ma = max(abs(sample.current_ma) + own_ma, self._recent_ma * self._remembered())
        worst_ohm = 0.0
        for cell in range(sample.cells):
            worst_ohm = max(worst_ohm, scheduler.cell_ohm(cell))
            yield
        doubt_mv = 2 * worst_ohm * self._recent_ma  # a lasting current drops about twice what ten seconds of it do
        for cell, above_mv in enumerate(self._rules_excess):
            excess[cell] = max(above_mv - doubt_mv, 0.0)
            yield
        self.reason = self._rule.reason
        if any(self._rules_excess) and not any(excess):
            self.reason = f"{round(self._recent_ma)} mA could drop {round(doubt_mv)} mV, which explains the spread"
