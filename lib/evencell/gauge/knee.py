"""Tells the cells of a flat chemistry apart at the top of a charge, where the voltage at last turns up.

Every cell climbs the same knee. So a cell is behind the leader by the charge that has flowed since the leader
had that cell's voltage, and one that is still on the plateau is behind by at least the width of the knee.
"""

from array import array

from evencell.ocv import interpolate

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Generator, Iterator

    from evencell.gauge.history import History
    from evencell.gauge.spread import Spread
    from evencell.ocv import Curve
    from evencell.sample import Sample

_ENTRY_PCT = 96
_POINTS = 48
_STEP_MV = 2
_KNEE_MV = 40  # the least rise...
_KNEE_PCT = 4  # ...within this much charge that makes a knee
_WIDEST_PCT = 2  # a cell that cannot be placed more closely than this counts as on the plateau
_AGAIN_S = 3700  # a pack that is held at the top is placed anew once it has bled nothing for this long
_TABLE_ERROR = 0.3  # another make of cell has a knee this much narrower or wider


class Knee:
    def __init__(self, curve: "Curve", history: "History", spread: "Spread") -> None:
        self._curve = curve
        self._history = history
        self._spread = spread
        self._placed = False  # at this top
        self.unbled_s = 0.0
        self._clear()

    def _clear(self) -> None:
        # The leader's track, at one steady current, and the last snapshot along it.
        self._track_mv = array("f")
        self._track_pct = array("f")
        self.moved_pct = 0.0
        self._rate_c = 0.0
        self._last: Sample | None = None
        self._last_pct = 0.0
        self._loads = (0.0, 0.0, 0.0)

    def follow(self, sample: "Sample", rate_c: float) -> "Generator[None, None, bool]":
        """Take a snapshot and its current. True if that has placed the cells, as happens at each top."""
        curve, placed = self._curve, False
        entry_mv = curve.mv(_ENTRY_PCT)
        if self._last and abs(rate_c - self._rate_c) > 0.1 * self._rate_c:
            if self._track_shows_knee(entry_mv):
                yield from self._compare(self._last, self._place_on_track_pct, self._track_mv[0], 3, 0.05)
                placed = True
            self._clear()
        elif not self._placed and self._last_pct < 1 and abs(rate_c) < 0.1 and sample.high_mv > entry_mv + 2 * _KNEE_MV:
            # The pack got here without a steady charge, so the table stands in for a track.
            self._loads = self._history.loads
            yield from self._compare(sample, curve.soc_pct, curve.mv(_ENTRY_PCT - 1), curve.error_mv, _TABLE_ERROR)
            placed = True
        if rate_c > 0.02 and self._history.steady_s >= 60:
            self._extend_track(sample, rate_c)
        if placed:
            self.unbled_s = 0.0
        self._placed = placed or (self._placed and sample.high_mv > entry_mv and self.unbled_s < _AGAIN_S)
        return placed

    def _extend_track(self, sample: "Sample", rate_c: float) -> None:
        if not self._last:
            self._rate_c, self.moved_pct = rate_c, 0.0
        self._last, self._last_pct, self._loads = sample, self.moved_pct, self._history.loads
        mv = sample.high_mv - self._spread.extra_mv(sample.high_cell, self._loads)
        if not self._track_mv or (mv >= self._track_mv[-1] + _STEP_MV and self.moved_pct > self._track_pct[-1] + 0.001):
            self._track_mv = self._track_mv[1 - _POINTS :]
            self._track_pct = self._track_pct[1 - _POINTS :]
            self._track_mv.append(mv)
            self._track_pct.append(self.moved_pct)

    def _track_shows_knee(self, entry_mv: float) -> bool:
        track_mv, track_pct = self._track_mv, self._track_pct
        if len(track_mv) < 4 or self._last_pct < 1:
            return False
        below_mv = interpolate(max(self._last_pct - _KNEE_PCT, track_pct[0]), track_pct, track_mv)
        return track_mv[-1] >= max(below_mv + _KNEE_MV, entry_mv)

    def _place_on_track_pct(self, mv: float) -> float:
        return interpolate(mv, self._track_mv, self._track_pct)

    def _compare(
        self, sample: "Sample", place_pct: "Callable[[float], float]", foot_mv: float, error_mv: float, error: float
    ) -> "Iterator[None]":
        """`place_pct` tells where a voltage above `foot_mv` lies on the knee, within the fraction `error`."""
        spread = self._spread
        lead_pct = place_pct(sample.high_mv - spread.extra_mv(sample.high_cell, self._loads))
        lags = []
        for cell, mv in enumerate(sample.cell_mv):
            own_mv = mv - spread.extra_mv(cell, self._loads)
            yield
            least_pct = lead_pct - place_pct(max(own_mv + error_mv, foot_mv))
            yield
            width_pct = lead_pct - place_pct(own_mv - error_mv) - least_pct
            if own_mv - error_mv < foot_mv or width_pct > _WIDEST_PCT:
                lags.append((least_pct * (1 - error), 0.0))
            else:
                lag_pct = least_pct + width_pct / 2
                lags.append((lag_pct, 0.05 + width_pct / 2 + error * lag_pct))
        yield from spread.place(lags)
