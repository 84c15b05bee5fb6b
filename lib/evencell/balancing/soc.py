"""Bleed each cell's surplus charge, taking all capacities as equal, so that the SOCs become level."""

from evencell.balancing import soc_qmax


class Rule(soc_qmax.Rule):
    def _estimate(self, cell: int, level_pct: float) -> tuple[float, float]:
        return self.gauge.surplus(cell, None)
