"""The gauge's own protection. The cell overvoltage limit is TI's default; the rest are usual for a Li-ion pack."""

from evencell_host.sim.chips.bq208x.meter import Meter
from evencell_host.sim.chips.holding import Holding

_TRIP_DELAY_S = 2.0
_OVERCURRENT_RETRY_S = 30.0


class Limit:
    """Trips once a value has stayed at or past `trip`; releases when it is back at `release` and `hold_s` is over."""

    def __init__(self, trip: float, release: float, hold_s: float = 0.0) -> None:
        self.tripped = False
        self._sign = 1 if trip > release else -1
        self._trip = trip
        self._release = release
        self._hold_s = hold_s
        self._holding = Holding()
        self._tripped_for_s = 0.0

    def check(self, value: float, dt_s: float) -> bool:
        if self.tripped:
            self._tripped_for_s += dt_s
            self.tripped = self._sign * (value - self._release) > 0 or self._tripped_for_s < self._hold_s
        elif self._holding.elapsed(0, self._sign * (value - self._trip) >= 0, dt_s, _TRIP_DELAY_S):
            self.tripped, self._tripped_for_s = True, 0.0
        return self.tripped


class Protection:
    def __init__(self) -> None:
        self.charge_fault = False
        self.discharge_fault = False
        self.overvoltage_mv = Limit(4350, 4150)
        self.undervoltage_mv = Limit(2500, 3000)
        self.charge_hot_c = Limit(55, 50)
        self.charge_cold_c = Limit(-1, 3)
        self.discharge_hot_c = Limit(70, 60)
        self.charge_overcurrent_ma = Limit(12_000, 200, _OVERCURRENT_RETRY_S)
        self.discharge_overcurrent_ma = Limit(-20_000, -200, _OVERCURRENT_RETRY_S)

    def check(self, meter: Meter, dt_s: float) -> None:
        self.charge_fault = (
            self.overvoltage_mv.check(max(meter.cell_mv), dt_s)
            | self.charge_hot_c.check(meter.temp_c, dt_s)
            | self.charge_cold_c.check(meter.temp_c, dt_s)
            | self.charge_overcurrent_ma.check(meter.current_ma, dt_s)
        )
        self.discharge_fault = (
            self.undervoltage_mv.check(min(meter.cell_mv), dt_s)
            | self.discharge_hot_c.check(meter.temp_c, dt_s)
            | self.discharge_overcurrent_ma.check(meter.current_ma, dt_s)
        )
