"""Sensors on the MCU's own ADC."""

from micropython import const

from evencell import sample as alarm

TYPE_CHECKING = False
if TYPE_CHECKING:
    from machine import ADC

FULL_SCALE = const(65536)  # the code of the ADC's reference voltage

_RAIL = const(655)  # a sensor within 1 % of a rail has run out of range
_MAX_GAIN = const(16383)  # so that a code times the gain stays a small integer


def read_code(adc: "ADC", rounds: int = 1) -> int:
    """The mean of 16 x `rounds` conversions. Only their top 12 bits count: ports pad the rest with copies."""
    total = 0
    for _ in range(4 * rounds):
        total += (adc.read_u16() >> 4) + (adc.read_u16() >> 4) + (adc.read_u16() >> 4) + (adc.read_u16() >> 4)
    return (total + (rounds >> 1)) // rounds


class Scale:
    """Multiplies a code by `per_code`, in small integers."""

    def __init__(self, per_code: float) -> None:
        shift = 0
        while shift < 24 and abs(per_code) * (2 << shift) < _MAX_GAIN:
            shift += 1
        self._shift = shift
        self._gain = round(per_code * (1 << shift))
        self._half = 1 << shift >> 1

    def apply(self, code: int) -> int:
        return (code * self._gain + self._half) >> self._shift


class Divider:
    """A voltage, `ratio` times that on the pin."""

    def __init__(self, adc: "ADC", *, ratio: float, reference_mv: int = 3300) -> None:
        self._adc = adc
        self._scale = Scale(ratio * reference_mv / FULL_SCALE)

    def read_mv(self) -> int:
        return self._scale.apply(read_code(self._adc))


class CurrentSensor:
    """Its output moves from `zero_mv` by `mv_per_amp` for each amp of charge; negative if it is fitted backwards."""

    def __init__(self, adc: "ADC", *, mv_per_amp: float, zero_mv: float = 1650, reference_mv: int = 3300) -> None:
        self._adc = adc
        self._zero = round(zero_mv * FULL_SCALE / reference_mv)
        self._scale = Scale(1000 * reference_mv / FULL_SCALE / mv_per_amp)
        ends_ma = [self._scale.apply(code - self._zero) for code in (_RAIL, FULL_SCALE - _RAIL)]
        self.most_charge_ma = max(ends_ma)
        self.most_discharge_ma = -min(ends_ma)

    def read_ma(self) -> int:
        return self._scale.apply(read_code(self._adc) - self._zero)

    def alarm_for(self, current_ma: int) -> int:
        """At the end of its range the sensor is broken or the current is unknown. Either is an overcurrent."""
        if current_ma >= self.most_charge_ma:
            return alarm.CHARGE_OVERCURRENT
        return alarm.DISCHARGE_OVERCURRENT if -current_ma >= self.most_discharge_ma else 0
