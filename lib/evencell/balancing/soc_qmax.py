"""Bleed each cell's surplus charge, so that all cells fill together."""

from evencell.balancing import Algorithm

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from collections.abc import Iterator

    from evencell.sample import Sample


class Rule(Algorithm):
    has_budgets = True

    def surplus_mah(self, cell: int, level_pct: float) -> float:
        gauge, cells = self.gauge, self.settings["cells"]
        mean_pct = sum(gauge.cell_soc_pct(other) for other in range(cells)) / cells
        return (gauge.cell_soc_pct(cell) - mean_pct) * gauge.qmax_mah(cell) / 100

    def decide(self, sample: "Sample", flow: int, excess: "array[float]") -> "Iterator[None]":
        surplus_mah = [self.surplus_mah(cell, 100) for cell in range(sample.cells)]
        for cell in range(sample.cells):
            excess[cell] = max(0, surplus_mah[cell] - min(surplus_mah) - self.settings["soc_start_mah"])
            yield
