"""The books of an active balancing circuit: what each stage has drawn and delivered."""

from collections import defaultdict
from collections.abc import Sequence

Route = tuple[int | None, int | None]  # source and sink; None is the whole pack


class Ledger:
    def __init__(self, cells: int) -> None:
        self.drawn_mah: dict[Route, float] = defaultdict(float)  # the pack's side is summed over its cells
        self.lost_mwh = 0.0
        self._mas = [0.0] * cells

    def move(self, route: Route, cell_mv: Sequence[float], drawn_ma: float, lost_mw: float, seconds: float) -> None:
        """The sink gets the power that is drawn and not lost."""
        mean_mv = sum(cell_mv) / len(cell_mv)
        source_mv, sink_mv = (mean_mv if end is None else cell_mv[end] for end in route)
        if min(source_mv, sink_mv) <= 0:
            return
        lost_mw = min(lost_mw, drawn_ma * source_mv / 1000)
        fed_ma = (drawn_ma * source_mv - 1000 * lost_mw) / sink_mv
        for end, current_ma in zip(route, (-drawn_ma, fed_ma), strict=True):
            cells = range(len(cell_mv)) if end is None else (end,)
            for cell in cells:
                self._mas[cell] += current_ma * seconds / len(cells)
        self.drawn_mah[route] += drawn_ma * seconds / 3600
        self.lost_mwh += lost_mw * seconds / 3600

    def end_step(self, dt_s: float) -> list[float]:
        """The mean current into each cell over the `dt_s` since the last call."""
        step_mas, self._mas = self._mas, [0.0] * len(self._mas)
        return [mas / dt_s for mas in step_mas]
