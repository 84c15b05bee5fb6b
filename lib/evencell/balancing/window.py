"""The bq208x rule: in charge, bleed the cells above a threshold that steps up as the pack fills."""

from evencell.balancing import CHARGE, Algorithm

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from collections.abc import Iterator

    from evencell.sample import Sample


class Rule(Algorithm):
    _running = False
    _steps = 0

    def decide(self, sample: "Sample", flow: int, excess: "array[float]") -> "Iterator[None]":
        settings = self.settings
        step_mv = settings["window_step_mv"]
        threshold_mv = settings["window_threshold_mv"] + self._steps * step_mv
        while sample.high_mv > threshold_mv + step_mv or sample.low_mv > threshold_mv:
            self._steps += 1
            threshold_mv += step_mv

        spread_mv = sample.high_mv - sample.low_mv
        limit = "window_stop_mv" if self._running else "window_start_mv"
        self._running = flow == CHARGE and spread_mv > settings[limit]
        if flow != CHARGE:
            self._steps = 0
            self.reason = f"not charging: {sample.current_ma} mA, rest_ma {settings['rest_ma']}"
        elif not self._running:
            self.reason = f"spread at {spread_mv} mV, within {limit} {settings[limit]}"
        else:
            self.reason = f"highest cell at {sample.high_mv} mV, not over the threshold of {threshold_mv} mV"

        for cell in range(sample.cells):
            cell_mv = sample.cell_mv[cell]
            excess[cell] = cell_mv - sample.low_mv if self._running and cell_mv > threshold_mv else 0
            yield
