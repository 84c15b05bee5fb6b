"""Bleed the cells that stand above the lowest, as the BQ769x2 does by itself."""

from evencell.balancing import CHARGE, Algorithm

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from collections.abc import Iterator

    from evencell.sample import Sample


class Rule(Algorithm):
    _running = False
    _level_mv = 0

    def decide(self, sample: "Sample", flow: int, excess: "array[float]") -> "Iterator[None]":
        prefix = "voltage_charge_" if flow == CHARGE else "voltage_rest_"
        # A run does not follow a sinking lowest cell, or it would drain the pack after it.
        self._level_mv = max(self._level_mv, sample.low_mv) if self._running and flow != CHARGE else sample.low_mv
        self.reason = self._obstacle(sample, prefix)
        self._running = not self.reason
        stop_mv = self.settings[prefix + "stop_mv"]
        for cell in range(sample.cells):
            above_mv = sample.cell_mv[cell] - self._level_mv
            excess[cell] = above_mv if self._running and above_mv > stop_mv else 0
            yield

    def _obstacle(self, sample: "Sample", prefix: str) -> str:
        settings = self.settings
        floor_mv, ceiling_mv = settings[prefix + "floor_mv"], settings["voltage_ceiling_mv"]
        if sample.low_mv < floor_mv:
            return f"lowest cell at {sample.low_mv} mV, under {prefix}floor_mv {floor_mv}"
        if sample.high_mv > ceiling_mv:
            return f"highest cell at {sample.high_mv} mV, over voltage_ceiling_mv {ceiling_mv}"
        max_ma = settings["voltage_max_current_ma"]
        if 0 < max_ma < abs(sample.current_ma):
            return f"current at {sample.current_ma} mA, over voltage_max_current_ma {max_ma}"
        spread_mv = sample.high_mv - self._level_mv
        start_mv, stop_mv = settings[prefix + "start_mv"], settings[prefix + "stop_mv"]
        if self._running and spread_mv <= stop_mv:
            return f"spread at {spread_mv} mV, within {prefix}stop_mv {stop_mv}"
        if not self._running and spread_mv < start_mv:
            return f"spread at {spread_mv} mV, under {prefix}start_mv {start_mv}"
        return ""
