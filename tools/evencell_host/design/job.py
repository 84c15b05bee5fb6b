"""The work that a balancing circuit has to do, and how long a given current takes over it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

Line = tuple[str, str]  # of a report: a label and its text


@dataclass(frozen=True)
class Job:
    cells: int = 16
    capacity_mah: float = 3000
    imbalance_pct: float = 5
    hours_per_cycle: float = 2  # in which balancing may run
    cycles_per_month: float = 30
    self_discharge_pct: float = 2  # a month: how much more the leakiest cell loses than the others

    def hours(self, mean_ma: float) -> float:
        return self.capacity_mah * self.imbalance_pct / 100 / mean_ma

    def pct_per_cycle(self, mean_ma: float) -> float:
        return 100 * mean_ma * self.hours_per_cycle / self.capacity_mah

    def pct_per_month(self, mean_ma: float) -> float:
        return self.pct_per_cycle(mean_ma) * self.cycles_per_month

    def keeps_up(self, mean_ma: float) -> bool:
        return self.pct_per_month(mean_ma) >= self.self_discharge_pct

    def lines(self, high_cell_ma: float, low_cell_ma: float) -> Iterator[Line]:
        """Given how fast one high cell, and one low cell, closes on the others."""
        yield "imbalance", f"{self.imbalance_pct:g} % of {self.capacity_mah:g} mAh, in {self.cells} cells"
        for label, mean_ma in (("one cell high", high_cell_ma), ("one cell low", low_cell_ma)):
            hours = self.hours(mean_ma)
            yield (
                label,
                f"{figure(hours)} h, or {figure(hours / self.hours_per_cycle)} cycles of {self.hours_per_cycle:g} h, "
                f"at {figure(self.pct_per_cycle(mean_ma))} % a cycle",
            )
        yield (
            "self-discharge",
            f"{'keeps up' if self.keeps_up(low_cell_ma) else 'DOES NOT keep up'}: it can make good "
            f"{figure(self.pct_per_month(low_cell_ma))} % a month, "
            f"and one cell loses {self.self_discharge_pct:g} % more",
        )


def board_line(model: str, arguments: Mapping[str, object]) -> Line:
    """How a board file declares the circuit."""
    literals = {
        name: f"{round(value, 2):g}" if isinstance(value, float) else repr(value)
        for name, value in arguments.items()
        if value
    }
    return "board file", f"circuit = {model}({', '.join(f'{name}={text}' for name, text in literals.items())})"


def figure(value: float) -> str:
    """Three significant digits, and never an exponent for a large number."""
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
