"""Notices, over hours, a cell whose charge does not follow its bleeder, and has the self-test look into it.

The books alone cannot tell a dead bleeder from a wrong OCV table or a recording, so they only raise a suspicion.
"""

from array import array

from evencell import faults
from evencell.ocv import Curve

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from evencell.balancing.balancer import Balancer
    from evencell.circuit import BleedCircuit
    from evencell.gauge import Gauge
    from evencell.protection import Protection
    from evencell.sample import Sample
    from evencell.selftest import SelfTest
    from evencell.settings import Settings

_SUSPECT = 6  # a cell scores 2 for an odd period, and -1 for any other
_NOISE_MV = 2


def _median(values: "array[float] | array[int]") -> float:
    return sorted(values)[len(values) // 2]


class BleederWatch:
    """A period is the time that a bleeder needs for 2 % of the capacity, and at least an hour."""

    def __init__(
        self,
        settings: "Settings",
        circuit: "BleedCircuit",
        gauge: "Gauge",
        balancer: "Balancer",
        protection: "Protection",
    ) -> None:
        self.settings = settings
        self.circuit = circuit
        self.gauge = gauge
        self.balancer = balancer
        self.protection = protection
        self.test: SelfTest | None = None  # the last one
        self.testing = False
        self.scores = bytearray(settings["cells"])
        self.unexplained_mah = array("f", [0] * len(self.scores))  # gained, since its score was 0
        self.bleed_ma = 0.0 if hasattr(circuit, "balancer") else circuit.current_ma(settings.chemistry.top_mv)
        self._ahead_mah = self.unexplained_mah[:]
        self._bled_mah = self.unexplained_mah[:]
        self._drained_mah = self.unexplained_mah[:]
        self._level_pct = self.unexplained_mah[:]
        self._cell_mv: array[int] | None = None
        self._untested_mah = 0.0
        self._since_s = -1
        self._patience = self._wait = 3  # in periods: it doubles with each test

    def start_test(self, turn_s: int = 0) -> None:
        from evencell.selftest import SelfTest  # only now, to spare the heap

        self.test = SelfTest(self, turn_s)
        self.testing = True
        self._untested_mah = 0

    def look(self, sample: "Sample", now_s: int) -> "Iterator[None]":
        """Call after the gauge has refined."""
        if not (self.bleed_ma and self.gauge.ready and sample.trusted):
            return
        capacity_mah = self.settings["capacity_mah"]
        bleed_ma = max(self.bleed_ma, capacity_mah / 2000)  # a slower loss may be self-discharge
        hours = (now_s - self._since_s) / 3600
        if self._since_s < 0 or hours >= max(1, capacity_mah / 50 / bleed_ma):
            yield from self._score(sample.cell_mv[:], bleed_ma * hours)
            self._since_s = now_s
            self._wait = max(self._wait - 1, -1)

        resting, cell = abs(sample.current_ma) <= self.settings["rest_ma"], sample.low_cell
        if resting and self.scores[cell] > _SUSPECT and sample.sum_mv > (sample.low_mv + 10) * sample.cells:
            # A cell that keeps sinking below the others needs no test. A small one sinks too, as the pack empties.
            moved_mah = abs(self.gauge.cell_soc_pct(sample.high_cell) - self._level_pct[cell]) * capacity_mah / 100
            if self._drained_mah[cell] > capacity_mah / 10 + moved_mah / 2:
                evidence = f"cell {cell + 1} has lost {self._drained_mah[cell]:.0f} mAh"
                self.protection.raise_fault(faults.BLEEDER_STUCK, evidence)
                self.scores[cell] = 0

        # Either fault also shows as balancing that never ends, even where the voltages tell the gauge little.
        if max(self.scores) < _SUSPECT and self._untested_mah < capacity_mah / 4:
            self._wait = max(self._wait, 0)
        elif (
            self._wait < resting  # a rest is worth a period's wait
            and self.protection.balance_ok
            and not self.balancer.manual_ms
            and self.settings.text("algorithm") not in ("chip", "off")
        ):
            self.start_test()
            self._wait = self._patience = min(2 * self._patience, 48)

    def _score(self, cell_mv: "array[int]", stuck_mah: float) -> "Iterator[None]":
        """`stuck_mah` is what a stuck bleeder would have taken in this period."""
        before_mv, self._cell_mv = self._cell_mv or cell_mv, cell_mv
        still = abs(_median(cell_mv) - _median(before_mv)) <= _NOISE_MV
        curve, mah_per_pct = Curve(self.settings), self.settings["capacity_mah"] / 100
        fell, bled = self._ahead_mah[:], self._bled_mah[:]
        odd = bled[:]
        for cell, mv in enumerate(cell_mv):
            yield
            self._ahead_mah[cell] = self.gauge.surplus(cell, 100)[0]
            self._bled_mah[cell] = self.balancer.bled_mah[cell]
            fell[cell] -= self._ahead_mah[cell]
            bled[cell] = self._bled_mah[cell] - bled[cell]
            # At rest the voltage is plain evidence, which the gauge is slow to believe.
            if still and bled[cell] and mv >= before_mv[cell] and not curve.plateau_pct:
                fell[cell] = 0
            elif still and not bled[cell] and before_mv[cell] - mv > _NOISE_MV:
                was_pct = curve.soc_pct(before_mv[cell] - 1)
                yield
                fell[cell] = min((was_pct - curve.soc_pct(mv)) * mah_per_pct, stuck_mah)
            odd[cell] = bled[cell] - fell[cell]
        if self._since_s < 0:
            return
        self._untested_mah += max(bled)
        usual_odd, usual_fall = _median(odd), _median(fell)
        level_pct = self.gauge.cell_soc_pct(list(cell_mv).index(max(cell_mv)))
        for cell, score in enumerate(self.scores):
            yield
            if not score:
                self.unexplained_mah[cell] = self._drained_mah[cell] = 0
                self._level_pct[cell] = level_pct
            odd_mah = odd[cell] - usual_odd
            self.unexplained_mah[cell] += odd_mah
            self._drained_mah[cell] += min(fell[cell] - usual_fall, 1.5 * stuck_mah)
            is_odd = odd_mah < -0.35 * stuck_mah or odd_mah > 0.6 * bled[cell] > 0.1 * stuck_mah
            self.scores[cell] = min(score + 2, 12) if is_odd else max(score - (not self.testing), 0)
