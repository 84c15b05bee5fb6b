"""Open-circuit voltage against state of charge, and how far it may be believed. A module per chemistry."""

import math

from evencell.chemistry import parse_ocv_table

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from evencell.settings import Settings


def interpolate(x: float, xs: "Sequence[float]", ys: "Sequence[float]") -> float:
    """Along straight lines between the points, and along the last line beyond them. `xs` rises."""
    low, high = 0, len(xs) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if x < xs[middle]:
            high = middle
        else:
            low = middle
    return ys[low] + (x - xs[low]) * (ys[high] - ys[low]) / (xs[high] - xs[low])


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


class Curve:
    """The chemistry's preset, with the user's own table in place of its voltages if there is one.

    `branch` says where in the hysteresis loop a cell is: 1 after a charge, -1 after a discharge.
    """

    def __init__(self, settings: "Settings") -> None:
        name = "evencell.ocv." + settings.text("chemistry")
        preset = __import__(name, None, None, ("SOC_PCT",))
        self._preset = preset
        points = parse_ocv_table(settings.text("ocv_table"))
        self._soc_pct: Sequence[int] = [point[0] for point in points] or preset.SOC_PCT
        self._mv: Sequence[int] = [point[1] for point in points] or preset.OCV_MV
        self.plateau_pct: tuple[int, int] | None = preset.PLATEAU_PCT  # where voltage says little
        self.error_mv: int = preset.ERROR_MV  # how far another make of cell may lie from the table
        self.error_pct = self.error_mv / 10  # and how far its features may be shifted
        self.drop_mv_per_c: int = preset.DROP_MV_PER_C  # typical drop after 10 s at 1C and 25 C
        self.branch = 0.0
        self._warmth_c = 0.0
        self._loop_scale = 1.0

    def set_temperature(self, temp_c: float) -> None:
        self._warmth_c = clamp(temp_c - 25, -45, 30)
        self._loop_scale = math.exp(-0.018 * self._warmth_c)

    def hysteresis_mv(self, soc_pct: float) -> float:
        """Half the width of the loop."""
        return self._loop_scale * interpolate(clamp(soc_pct, 0, 100), self._preset.SOC_PCT, self._preset.HYSTERESIS_MV)

    def _shift_mv(self, soc_pct: float) -> float:
        """What hysteresis and temperature add to the table."""
        drift_uv = interpolate(clamp(soc_pct, 0, 100), *self._preset.DRIFT_UV_PER_C)
        return self.branch * self.hysteresis_mv(soc_pct) + self._warmth_c * drift_uv / 1000

    def mv(self, soc_pct: float) -> float:
        return interpolate(soc_pct, self._soc_pct, self._mv) + self._shift_mv(soc_pct)

    def slope(self, soc_pct: float, reach_pct: float) -> float:
        """In mV per point, averaged over `reach_pct` to either side."""
        above = interpolate(soc_pct + reach_pct, self._soc_pct, self._mv)
        return (above - interpolate(soc_pct - reach_pct, self._soc_pct, self._mv)) / (2 * reach_pct)

    def soc_pct(self, mv: float) -> float:
        """The inverse of mv(), from 0 to a little over 100."""
        points, low, high = self._soc_pct, 0, len(self._mv) - 1
        while high - low > 1:
            middle = (low + high) >> 1
            if mv < self._mv[middle] + self._shift_mv(points[middle]):
                high = middle
            else:
                low = middle
        ends = points[low], points[high]
        return clamp(interpolate(mv, (self.mv(ends[0]), self.mv(ends[1]) + 0.01), ends), 0, 104)
