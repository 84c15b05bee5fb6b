"""The gauge's own protection. The cell overvoltage limit is TI's default; the rest are usual for a Li-ion pack."""

from evencell_host.sim.chips.bq208x.meter import Meter

_TRIP_DELAY_US = 2_000_000
_OVERCURRENT_RETRY_US = 30_000_000


class Limit:
    """Trips once a value has stayed at or past `trip`; releases when it is back at `release` and `hold_us` is over."""

    def __init__(self, trip: float, release: float, hold_us: int = 0) -> None:
        self.tripped = False
        self._sign = 1 if trip > release else -1
        self._trip = trip
        self._release = release
        self._hold_us = hold_us
        self._past_since_us: int | None = None
        self._tripped_us = 0

    def check(self, value: float, now_us: int) -> bool:
        if self.tripped:
            self.tripped = self._sign * (value - self._release) > 0 or now_us - self._tripped_us < self._hold_us
        elif self._sign * (value - self._trip) < 0:
            self._past_since_us = None
        elif self._past_since_us is None:
            self._past_since_us = now_us
        elif now_us - self._past_since_us >= _TRIP_DELAY_US:
            self.tripped, self._tripped_us, self._past_since_us = True, now_us, None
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
        self.charge_overcurrent_ma = Limit(12_000, 200, _OVERCURRENT_RETRY_US)
        self.discharge_overcurrent_ma = Limit(-20_000, -200, _OVERCURRENT_RETRY_US)

    def check(self, meter: Meter, now_us: int) -> None:
        self.charge_fault = (
            self.overvoltage_mv.check(max(meter.cell_mv), now_us)
            | self.charge_hot_c.check(meter.temp_c, now_us)
            | self.charge_cold_c.check(meter.temp_c, now_us)
            | self.charge_overcurrent_ma.check(meter.current_ma, now_us)
        )
        self.discharge_fault = (
            self.undervoltage_mv.check(min(meter.cell_mv), now_us)
            | self.discharge_hot_c.check(meter.temp_c, now_us)
            | self.discharge_overcurrent_ma.check(meter.current_ma, now_us)
        )
