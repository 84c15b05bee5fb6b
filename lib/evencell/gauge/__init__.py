"""How much charge each cell holds, and how much it can hold."""

from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from evencell.sample import Sample
    from evencell.settings import Settings


class Gauge:
    """Counts charge from the voltage at the first trusted sample."""

    def __init__(self, settings: "Settings") -> None:
        self.settings = settings
        self.ready = False
        self.due = False
        self.full = False
        self.notice = ""
        self.soc_pct = 0.0
        self.uncertainty_pct = 50.0
        self.soh_pct = 100.0
        self.offset_ma = 0.0
        self.usable_mah = self._capacity_mah = float(settings["capacity_mah"])
        self._soc_pct = array("f", [0] * settings["cells"])
        self._mas = self._ms = 0

    def reload(self) -> None:
        """Take up changed settings."""

    def count(self, sample: "Sample") -> None:
        self._ms += sample.elapsed_ms
        if sample.trusted:
            self._mas += sample.current_ma * sample.elapsed_ms // 1000
            self.due = sample.quiet and (self._ms >= 20_000 or not self.ready)

    def refine(self, sample: "Sample") -> "Iterator[None]":
        chemistry = self.settings.chemistry
        moved_pct = self._mas / 36 / self._capacity_mah
        self._mas = self._ms = 0
        self.due = False
        for cell, mv in enumerate(sample.cell_mv):
            if not self.ready:
                self._soc_pct[cell] = 100 * (mv - chemistry.knee_mv) / (chemistry.full_mv - chemistry.knee_mv)
            self._soc_pct[cell] += moved_pct
            yield
        self.ready = True
        self.soc_pct = max(0.0, min(100.0, *self._soc_pct))

    def add_balance(self, cell: int, mah: float) -> None:
        self._soc_pct[cell] += 100 * mah / self._capacity_mah

    def cell_soc_pct(self, cell: int) -> float:
        return self._soc_pct[cell]

    def qmax_mah(self, cell: int) -> float:
        return self._capacity_mah

    def resistance_mohm(self, cell: int) -> float:
        return 0.0

    def dump(self) -> "dict[str, Any]":
        return {"soc_pct": list(self._soc_pct)}

    def restore(self, state: "dict[str, Any]") -> None:
        if len(state.get("soc_pct", ())) != len(self._soc_pct):
            raise ValueError("the stored gauge state is for another pack")
        self._soc_pct = array("f", state["soc_pct"])
        self.ready = True
