"""Notices cell readings that stand still while charge flows."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.sample import Sample
    from evencell.settings import Settings

_NOISE_MV = 3  # a cell, from an ADC that still converts an input that is stuck
_IDENTICAL_PCT = 5
_IDENTICAL_FLAT_PCT = 14
_JITTER_PCT = 15
_JITTER_MIN_MA = 200  # below it, bleeders or a sensor's offset may be all that the current is


class FrozenCheck:
    def __init__(self, settings: "Settings") -> None:
        capacity_mah, flat = settings["capacity_mah"], settings.chemistry.flat
        self._rest_ma = settings["rest_ma"]
        self._jitter_ma = max(capacity_mah // 10, _JITTER_MIN_MA)
        self._noise_mv = -1 if flat else _NOISE_MV * settings["cells"]  # a plateau is as flat as the noise
        self._identical_limit_mas = capacity_mah * 36 * (_IDENTICAL_FLAT_PCT if flat else _IDENTICAL_PCT)
        self._jitter_limit_mas = capacity_mah * 36 * _JITTER_PCT
        self._fingerprint = -1
        self._still_mv = 0
        self._identical_mas = 0  # charge since any cell's reading changed
        self._jitter_mas = 0  # charge since their sum left the noise around _still_mv
        self._step_ma = 0  # the current when those counts began
        self._tapering = True
        self._has_fallen = False

    @property
    def unanswered_mah(self) -> int:
        return max(abs(self._identical_mas), abs(self._jitter_mas)) // 3600

    def check(self, sample: "Sample") -> bool:
        size_ma = abs(sample.current_ma)
        if sample.fingerprint != self._fingerprint:
            self._fingerprint = sample.fingerprint
            self._identical_mas = 0
            if abs(sample.sum_mv - self._still_mv) > self._noise_mv:
                self._still_mv = sample.sum_mv
                self._jitter_mas = 0
                self._step_ma = size_ma
                self._tapering = True
                self._has_fallen = False
                return False
        if abs(self._identical_mas) >= self._identical_limit_mas or abs(self._jitter_mas) >= self._jitter_limit_mas:
            return True

        # A charger that holds the voltage is no fault, and is known by a current that peaks and then only falls.
        step_ma = self._step_ma
        if size_ma > step_ma and not self._has_fallen:
            self._step_ma = size_ma
        elif size_ma > step_ma + (step_ma >> 1) + self._jitter_ma:
            self._tapering = False
        elif self._tapering and size_ma < step_ma - (step_ma >> 5):
            self._identical_mas = self._jitter_mas = 0
            self._step_ma = size_ma
            self._has_fallen = True
        if size_ma > self._rest_ma:
            charge_mas = sample.current_ma // 8 * sample.elapsed_ms // 125
            self._identical_mas += charge_mas
            if size_ma > self._jitter_ma:
                self._jitter_mas += charge_mas
        return False
