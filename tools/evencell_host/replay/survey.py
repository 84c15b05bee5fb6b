"""A first pass over a trace, so that a bad row is refused before any time is spent on the good ones."""

import math
from collections import Counter

from evencell_host.files.text import FileError
from evencell_host.files.trace import Row, Trace

_SCAN_MS = (100, 5000)
_SHORT_STEPS_SHARE = 0.1  # the scan follows the shortest steps that are at least this common
_AFFORDABLE_SCANS = 150_000
_SCANS_PER_ROW = 4
_GAP_S = 3600
_SWING_MV = 500  # a cell does not move this far on a hundredth of its charge and a small current


class Survey:
    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self._steps: Counter[int] = Counter()  # by length, in tens of ms up to a minute
        self._moved_mah = self._most_mah = self._peak_ma = 0.0
        self._rising = self._falling = 0  # steps of current that the voltage follows, and that it opposes
        self._gap: tuple[float, Row] | None = None

        rows = iter(trace)
        self.first = self.last = self._most_row = next(rows)
        self._low_mv = self._high_mv = self.first.cell_mv[0]
        self.rows = 1
        for row in rows:
            self._add(row)

    def _add(self, row: Row) -> None:
        last, self.last = self.last, row
        self.rows += 1
        step_s = row.time_s - last.time_s
        if step_s:
            self._steps[round(min(step_s, 60) * 100)] += 1
        mah = abs(row.current_ma) * step_s / 3600
        self._moved_mah += mah
        self._peak_ma = max(self._peak_ma, abs(row.current_ma))
        if mah > self._most_mah:
            self._most_mah, self._most_row = mah, row
        if step_s > _GAP_S and row.current_ma and not (self._gap and self._gap[0] > mah):
            self._gap = mah, row
        mv, step_ma = row.cell_mv[0], row.current_ma - last.current_ma
        self._low_mv, self._high_mv = min(self._low_mv, mv), max(self._high_mv, mv)
        if abs(step_ma) > max(abs(row.current_ma) / 2, 50) and abs(mv - last.cell_mv[0]) >= 5:
            follows = step_ma * (mv - last.cell_mv[0]) > 0
            self._rising += follows
            self._falling += not follows

    @property
    def duration_s(self) -> float:
        return self.last.time_s - self.first.time_s

    def scan_ms(self) -> int:
        """The trace's short step, or the largest whole part of it that the firmware allows."""
        fastest_ms, slowest_ms = _SCAN_MS
        step_ms, seen = slowest_ms, 0
        for tens, count in sorted(self._steps.items()):
            step_ms, seen = max(10 * tens, fastest_ms), seen + count
            if seen >= _SHORT_STEPS_SHARE * self._steps.total():
                break
        if step_ms > 6 * slowest_ms:
            return slowest_ms
        scan_ms = step_ms // math.ceil(step_ms / slowest_ms)
        # A few dense rows do not set the pace for days of sparse ones.
        excess = self.duration_s * 1000 / scan_ms / max(_AFFORDABLE_SCANS, _SCANS_PER_ROW * self.rows)
        return min(scan_ms * max(math.ceil(excess), 1), slowest_ms)

    def check_gaps(self, capacity_mah: int) -> None:
        if self._most_mah > 1.5 * capacity_mah:
            raise FileError(
                self.trace.path,
                f"this one step moves {self._most_mah:.0f} mAh, and the capacity is {capacity_mah} mAh; "
                "check the capacity and the units, or split the file at a gap in the recording",
                self._most_row.line,
            )

    def doubts(self, capacity_mah: int) -> list[str]:
        """What can be replayed, but is probably not what the user meant."""
        doubts = []
        if self._falling > 3 * self._rising + 1:
            doubts.append("the voltage falls when the current rises; is its sign reversed? Positive current charges")
        idle = 0 < self._moved_mah < capacity_mah / 100 and self._peak_ma < capacity_mah / 10
        if idle and self._high_mv - self._low_mv > _SWING_MV:
            doubts.append(
                f"the voltage spans {self._high_mv - self._low_mv:.0f} mV, yet only {self._moved_mah:.2g} mAh flow; "
                "check the unit of current"
            )
        if self._gap and self._gap[0] > capacity_mah / 100:
            mah, row = self._gap
            doubts.append(
                f"line {row.line} ends a gap of over an hour; its current counts for all of it, {mah:.0f} mAh"
            )
        return doubts
