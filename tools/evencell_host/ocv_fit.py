"""An OCV table from a slow charge and a slow discharge: their mean, reduced to the points that matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from evencell.chemistry import CHEMISTRIES, Chemistry
from evencell.settings import Settings
from evencell_host.errors import UserError
from evencell_host.files.text import FileError
from evencell_host.files.trace import Trace

MOST_POINTS = 24
SHORTEST_HOURS = 8
LEAST_SHARE = 0.8  # of the other branch's charge

_Array = NDArray[np.float64]
_STEPS_PER_PCT = 10
_SOC_PCT = np.linspace(0, 100, 100 * _STEPS_PER_PCT + 1)
_TURN_SHARE = 0.02  # of a trace's span of charge: going back this far ends a branch
_POINTS_PER_SPAN = 4000
_LEAST_ROWS = 50
_LFP_MIDDLE_MV = (3100, 3450)


@dataclass
class Branch:
    """One charge or discharge, with whatever rests and small reversals it holds."""

    trace: Trace
    charging: bool
    line: int = 0
    mah: list[float] = field(default_factory=list)  # moved so far
    mv: list[float] = field(default_factory=list)
    mah_ma: float = 0.0  # these two are sums weighted by charge, so that rests do not count
    mah_c: float = 0.0

    @property
    def total_mah(self) -> float:
        return self.mah[-1]

    @property
    def hours(self) -> float:
        """How long it would take at its mean current."""
        return self.total_mah**2 / self.mah_ma

    @property
    def temp_c(self) -> float:
        return self.mah_c / self.total_mah

    def curve_mv(self) -> _Array:
        """Stretched to run from 0 to 100 %, which cancels an offset in the current."""
        curve: _Array = np.interp(_SOC_PCT / 100 * self.total_mah, self.mah, self.mv)
        return curve if self.charging else curve[::-1]

    def refusal(self, cause: str) -> FileError:
        what = "charge" if self.charging else "discharge"
        return FileError(self.trace.path, f"the {what} that starts here {cause}", self.line)


@dataclass(frozen=True)
class Fit:
    charge: Branch
    discharge: Branch
    table: str  # as the setting `ocv_table` takes it
    rms_mv: float  # from 1 to 99 %; whole percents cannot follow the steep ends
    worst_mv: float
    worst_at_pct: float
    gap_mv: float  # the median of charge less discharge


def fit_ocv(traces: Sequence[Trace], chemistry: str | None = None, cell: int = 1, points: int = MOST_POINTS) -> Fit:
    """Raises UserError if the traces are too fast or partial. The chemistry only says what full and empty are."""
    if not 3 <= points <= MOST_POINTS:
        raise UserError(f"a table cannot have {points} points; allowed: 3 to {MOST_POINTS}")
    charge, discharge = (_best_branch(traces, cell, charging) for charging in (True, False))
    charge_mv, discharge_mv = charge.curve_mv(), discharge.curve_mv()
    curve_mv = (charge_mv + discharge_mv) / 2
    chemistry = chemistry or ("lfp" if _LFP_MIDDLE_MV[0] < np.median(curve_mv) < _LFP_MIDDLE_MV[1] else "nmc")
    _check_ends(charge, discharge, CHEMISTRIES[chemistry])
    _check_pace(charge, discharge)
    _check_starts(charge, discharge, CHEMISTRIES[chemistry])

    soc_pct, mv = _place_points(curve_mv, points)
    table = ",".join(f"{pct}:{level}" for pct, level in zip(soc_pct, mv, strict=True))
    try:
        Settings({"chemistry": chemistry, "ocv_table": table})
    except ValueError as error:
        raise UserError(f"the firmware would refuse the table: {error}") from None
    inner = slice(_STEPS_PER_PCT, -_STEPS_PER_PCT)
    error_mv = np.abs(np.interp(_SOC_PCT, soc_pct, mv) - curve_mv)[inner]
    return Fit(
        charge,
        discharge,
        table,
        rms_mv=float(np.sqrt(np.mean(error_mv**2))),
        worst_mv=float(error_mv.max()),
        worst_at_pct=float(_SOC_PCT[inner][error_mv.argmax()]),
        gap_mv=float(np.median(charge_mv - discharge_mv)),
    )


def _best_branch(traces: Sequence[Trace], cell: int, charging: bool) -> Branch:
    """The slowest of those that are about as large as the largest."""
    best: Branch | None = None
    for trace in traces:
        if not 1 <= cell <= trace.cells:
            raise FileError(trace.path, f"there is no cell {cell}; it has {trace.cells}")
        for branch in _branches(trace, cell, charging):
            share = branch.total_mah / best.total_mah if best else np.inf
            if share > 1 / LEAST_SHARE or (best and share >= LEAST_SHARE and branch.hours > best.hours):
                best = branch
    if best is None:
        names = ", ".join(str(trace.path) for trace in traces)
        raise UserError(
            f"there is no {'charge' if charging else 'discharge'} in {names}; "
            "give a slow charge and a slow discharge, in one file or two"
        )
    return best


def _span_mah(trace: Trace) -> float:
    mah = lowest = highest = 0.0
    for before, row in pairwise(trace):
        mah += row.current_ma * (row.time_s - before.time_s) / 3600
        lowest, highest = min(lowest, mah), max(highest, mah)
    return highest - lowest


def _branches(trace: Trace, cell: int, charging: bool) -> Iterator[Branch]:
    span_mah = _span_mah(trace)
    turn_mah, spacing_mah = _TURN_SHARE * span_mah, span_mah / _POINTS_PER_SPAN
    branch, mah, furthest_mah = Branch(trace, charging), 0.0, 0.0
    for before, row in pairwise(trace):
        forward_ma = row.current_ma if charging else -row.current_ma
        mah += forward_ma * (row.time_s - before.time_s) / 3600
        if mah > furthest_mah:
            branch.line = branch.line or row.line
            branch.mah_ma += (mah - furthest_mah) * forward_ma
            branch.mah_c += (mah - furthest_mah) * (25 if row.temp_c is None else row.temp_c)
            if len(branch.mah) > 1 and branch.mah[-1] - branch.mah[-2] < spacing_mah:
                del branch.mah[-1], branch.mv[-1]
            branch.mah.append(mah)
            branch.mv.append(row.cell_mv[cell - 1])
            furthest_mah = mah
        elif mah < 0 or mah < furthest_mah - turn_mah:
            if furthest_mah > turn_mah:
                yield branch
            branch, mah, furthest_mah = Branch(trace, charging), 0.0, 0.0
    if furthest_mah > turn_mah:
        yield branch


def _check_ends(charge: Branch, discharge: Branch, chemistry: Chemistry) -> None:
    empty_mv, full_mv = chemistry.knee_mv - 100, chemistry.full_mv - 100
    if min(discharge.mv) > empty_mv:
        raise discharge.refusal(f"is partial: it stops at {min(discharge.mv):.0f} mV, and empty is below {empty_mv}")
    if max(charge.mv) < full_mv:
        raise charge.refusal(f"is partial: it stops at {max(charge.mv):.0f} mV, and full is above {full_mv}")


def _check_pace(charge: Branch, discharge: Branch) -> None:
    capacity_mah = max(charge.total_mah, discharge.total_mah)
    for branch in (discharge, charge):
        hours = branch.hours * capacity_mah / branch.total_mah
        if hours < SHORTEST_HOURS:
            raise branch.refusal(f"is too fast: {1 / hours:.2g}C, and it must be C/{SHORTEST_HOURS} or slower")
        if len(branch.mah) < _LEAST_ROWS:
            raise branch.refusal(f"has {len(branch.mah)} rows, and it needs {_LEAST_ROWS} or more")


def _check_starts(charge: Branch, discharge: Branch, chemistry: Chemistry) -> None:
    # A full LFP cell relaxes on to its plateau, and an empty oxide cell rebounds far: each shows only at one end.
    if chemistry.flat and charge.mv[0] > chemistry.knee_mv + 50:
        raise charge.refusal(f"is partial: {charge.mv[0]:.0f} mV is not empty")
    if not chemistry.flat and discharge.mv[0] < chemistry.full_mv - 150:
        raise discharge.refusal(f"is partial: {discharge.mv[0]:.0f} mV is not full")
    short, long = sorted((charge, discharge), key=lambda branch: branch.total_mah)
    if short.total_mah < LEAST_SHARE * long.total_mah:
        raise short.refusal(
            f"is partial: it moves {short.total_mah:.0f} mAh, against {long.total_mah:.0f} the other way"
        )


def _place_points(curve_mv: _Array, points: int) -> tuple[list[int], list[int]]:
    """Of all rising tables on whole percents, the nearest to the curve: a shortest path, by dynamic programming."""
    level_mv = np.round(curve_mv[::_STEPS_PER_PCT])
    cost = np.full((101, 101), np.inf)
    for low in range(100):
        for high in range(low + 1, 101):
            rise_mv = level_mv[high] - level_mv[low]
            if rise_mv > 0:
                piece_mv = curve_mv[low * _STEPS_PER_PCT : high * _STEPS_PER_PCT + 1]
                error_mv = piece_mv - np.linspace(level_mv[low], level_mv[high], len(piece_mv))
                # Voltage error times SOC error: a millivolt matters more where the curve is flat.
                cost[low, high] = error_mv @ error_mv / (1 + rise_mv / (high - low))

    total, paths = cost[0], [[0, pct] for pct in range(101)]
    best_cost, best = np.inf, []
    for _ in range(points - 2):
        through = total[:, None] + cost
        total, paths = through.min(axis=0), [[*paths[last], pct] for pct, last in enumerate(through.argmin(axis=0))]
        if total[100] < best_cost:
            best_cost, best = total[100], paths[100]
    if not best:
        raise UserError("the voltage does not rise with the charge; positive current must charge")
    return best, [int(level_mv[pct]) for pct in best]
