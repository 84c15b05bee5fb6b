"""The moments at which a cell's voltage tells its SOC: full, empty, and the end of a rest."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.gauge.history import History
    from evencell.ocv import Curve
    from evencell.sample import Sample
    from evencell.settings import Settings

_FULL_BAND_MV = 30
_KNEE_MV = 100  # above the plateau's end, a cell that is being charged is full at any moderate current
_EMPTY_BAND_MV = 150
_MOST_RATE_C = 1.3
_MOST_COLD = 1.5  # resistance over that at 25 C: about 9 C
_STEADY_S = 240  # a burst of load can reach the knee with much charge left
_REST_S = 1150
_WORST_REST_PCT = 5


class Anchor:
    def __init__(self, cell: int, soc_pct: float, sigma_pct: float, *, rested: bool = False) -> None:
        self.cell = cell
        self.soc_pct = soc_pct
        self.sigma_pct = sigma_pct
        self.rested = rested


class Anchors:
    def __init__(self, curve: "Curve", history: "History") -> None:
        self._curve = curve
        self._history = history
        self._nearly_full: Anchor | None = None
        self.out_pct = 0.0  # since full
        self._waited_s = 0.0
        self.full = False

    def reload(self, settings: "Settings") -> None:
        self._full_mv = settings["full_mv"] - _FULL_BAND_MV
        self._empty_mv = settings.chemistry.empty_mv + _EMPTY_BAND_MV
        self._taper_c = settings["taper_ma"] / settings["capacity_mah"]

    def count(self, moved_pct: float) -> None:
        self.out_pct = max(0, self.out_pct - moved_pct) if self.full else 0
        if moved_pct < -0.02:
            self._nearly_full = None
        if self.out_pct > 1:
            self.full = False

    def find(self, sample: "Sample", polarisation_mv: float, soc_pct: float) -> Anchor | None:
        history, curve = self._history, self._curve
        rate_c, plateau_pct = history.rate_c, curve.plateau_pct
        nearly_full, self._nearly_full = self._nearly_full, None
        charging = rate_c > self._taper_c / 4
        if charging and sample.high_mv >= self._full_mv:
            in_knee = plateau_pct and sample.high_mv - polarisation_mv > curve.mv(plateau_pct[1]) + _KNEE_MV
            if history.steady_s and rate_c <= (_MOST_RATE_C if in_knee else 2 * self._taper_c):
                nearly_full = self._nearly_full = self._read(sample.high_cell, sample.high_mv, polarisation_mv, 0.5)
            self._nearly_full = nearly_full
            if not history.steady_s or rate_c > self._taper_c:
                return None
        # The current has tapered, or the charger or the protection has ended the charge close to that.
        if nearly_full:
            self.full, self.out_pct = True, 0
            return nearly_full

        if history.cold > _MOST_COLD:
            return None
        if sample.low_mv < self._empty_mv and history.steady_s > _STEADY_S and -_MOST_RATE_C < rate_c < -0.02:
            return self._read(sample.low_cell, sample.low_mv, polarisation_mv, 0.8)

        if history.rest_s < self._waited_s:
            self._waited_s = 0
        if history.rest_s < self._waited_s + (300 if self._waited_s else _REST_S):
            return None
        self._waited_s = history.rest_s
        cell = sample.high_cell if soc_pct > 50 else sample.low_cell
        anchor = self._read(cell, sample.cell_mv[cell], polarisation_mv, 1 if soc_pct > 50 else self._curve.error_pct)
        anchor.rested = True
        if anchor.sigma_pct > _WORST_REST_PCT or (plateau_pct and plateau_pct[0] < anchor.soc_pct < plateau_pct[1]):
            return None
        return anchor

    def _read(self, cell: int, mv: float, polarisation_mv: float, least_pct: float) -> Anchor:
        curve = self._curve
        soc_pct = curve.soc_pct(mv - polarisation_mv)
        # Every make of cell is full at the same voltage, so the table's error fades towards the top.
        error_mv = curve.error_mv * min(1, abs(100 - soc_pct) / 15) + abs(polarisation_mv) / 3
        error_mv += curve.hysteresis_mv(soc_pct) * self._history.branch_doubt
        return Anchor(cell, soc_pct, least_pct + error_mv / curve.slope(soc_pct, 2))
