"""The pack's average cell: counted charge, corrected by voltage as far as voltage can be trusted."""

import math

from evencell.gauge.kalman import Kalman
from evencell.ocv import clamp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from evencell.gauge.counter import Window
    from evencell.gauge.history import History
    from evencell.ocv import Curve

# The states.
_SOC = 0
_OFFSET = 1  # of the current reading, in multiples of the capacity
_SCALE = 2  # counted charge moves the SOC by this fraction more than the capacity says
_TABLE = 3  # the OCV table's error here, in standard deviations
_UNSEEN = 4  # the error in the slow current at the start
_OHMIC = 5  # the three resistances, in mV at 1C and 25 C
_FAST = 6
_SLOW = 7

_GUESS_STEP_PCT = 10
_TABLE_SPAN_PCT = 25  # the table's error is a new one this much further along the curve
_LOST_MISFIT = 25
_SETTLED_S = 3600
_NOISE_C = 0.002  # a smaller current takes the cell nowhere new


class _Guess(Kalman):
    """One account of the average cell. Several compete after a start where the voltage fits more than one SOC."""

    def __init__(self, soc_pct: float, sigma_pct: float, drop_mv: float, unseen_c: float) -> None:
        super().__init__(
            (soc_pct, 0, 0, 0, 0, drop_mv, 0.6 * drop_mv, 0.45 * drop_mv),
            (sigma_pct, 0.005, 0.04, 1, unseen_c, 0.6 * drop_mv, 0.35 * drop_mv, 0.15 * drop_mv),
        )
        # Steps of current show only the quick resistances, but a cell's three go up and down together.
        self.mix(_FAST, _OHMIC, 0.6)
        self.mix(_SLOW, _OHMIC, 0.3)
        self.mix(_SLOW, _FAST, 0.25)
        self.misfit = 0.0  # minus twice the log of its likelihood
        self.slope = self.error_mv = 0.0  # of the table, where this guess is
        self._lost_pct = 0.0

    def count(self, moved_pct: float, pct_per_c: float, variance: float) -> None:
        mean = self.mean
        # Single precision would round a small step away, so what is lost is carried to the next.
        step_pct = moved_pct * (1 + mean[_SCALE]) - pct_per_c * mean[_OFFSET] + self._lost_pct
        before_pct = mean[_SOC]
        mean[_SOC] += step_pct
        self._lost_pct = step_pct - (mean[_SOC] - before_pct)
        self.mix(_SOC, _OFFSET, -pct_per_c)
        self.mix(_SOC, _SCALE, moved_pct)
        self.widen(_SOC, variance)
        self.widen(_OFFSET, 1e-9 * pct_per_c)

    def wander(self, travel_pct: float) -> None:
        """The table's error and the resistances change along the curve."""
        faded = min(travel_pct / _TABLE_SPAN_PCT, 1)
        self.mean[_TABLE] *= 1 - faded
        self.mix(_TABLE, _TABLE, -faded)
        self.widen(_TABLE, faded * (2 - faded))
        self.widen(_SCALE, 1e-6 * travel_pct)
        for state in (_OHMIC, _FAST, _SLOW):
            self.widen(state, (0.03 * self.mean[_OHMIC]) ** 2 * travel_pct)


class MeanCell:
    def __init__(self, curve: "Curve", history: "History") -> None:
        self._curve = curve
        self._history = history
        self._table_error_mv = self._travel_pct = 0.0
        self._guesses = [_Guess(50, 30, curve.drop_mv_per_c, 0)]
        self._weigh()

    @property
    def offset_c(self) -> float:
        return self._best.mean[_OFFSET]

    @property
    def offset_sigma_c(self) -> float:
        return self._best.sigma(_OFFSET)

    @property
    def drops_mv_per_c(self) -> "Sequence[float]":
        """The resistances that go with History.loads."""
        return self._best.mean[_OHMIC:]

    def polarisation_mv(self) -> float:
        return self._best.predict((0, 0, 0, 0, 0) + self._history.loads)

    def start(self, below_pct: float, likely_pct: float, above_pct: float, unseen_c: float) -> "Iterator[None]":
        """All that is known is a likely SOC, and how far below and above it the truth may lie."""
        step_pct = _GUESS_STEP_PCT if self._curve.plateau_pct else 200  # a sloping curve needs only one guess
        sigma_pct = clamp((below_pct + min(above_pct, 100 - likely_pct)) / 3, 0.5, step_pct / 2)
        guesses = []
        for k in range(-int(below_pct / step_pct), 1 + int(above_pct / step_pct)):
            yield
            guesses.append(_Guess(likely_pct + k * step_pct, sigma_pct, self._curve.drop_mv_per_c, unseen_c))
        self._guesses = guesses
        self._weigh()

    def count(self, window: "Window", moved_pct: float, pct_per_c: float) -> "Iterator[None]":
        """`pct_per_c` is how far 1C would have moved the SOC in this window."""
        variance = 0.002 * abs(moved_pct) + 2e-6 * window.seconds + 0.003 * window.blind_s
        variance += (window.swing_c * pct_per_c / 2) ** 2 / (window.scans or 1)  # what flowed between the scans
        self._travel_pct = max(abs(self._history.slow_c) - _NOISE_C, 0) * pct_per_c
        for guess in self._guesses:
            yield
            guess.count(moved_pct, pct_per_c, variance)
            yield
            guess.wander(self._travel_pct)
        self._weigh()

    def measure(self, window: "Window", scatter_pct: float) -> "Iterator[None]":
        """Correct by the cells' mean voltage. Their SOCs lie about `scatter_pct` from the mean."""
        curve, history = self._curve, self._history
        # The slope is looked up anew only as the cell moves on. If it followed the filter's own corrections,
        # the filter would take that for news of the curve's shape, and grow sure of a wrong SOC.
        renewed = 1 if history.unseen > 0.7 else min(2 * self._travel_pct, 1)
        alone = len(self._guesses) == 1
        drop_mv = self._best.mean[_OHMIC] * history.cold
        # All guesses are held to the same noise, or the one that claimed the most would always fit best.
        noise = self._noise_mv(drop_mv, 1 + scatter_pct) ** 2 * 10 / clamp(window.seconds, 2, 30)
        # With no count to go by, the table is all there is.
        table_mv = curve.error_mv * ((1 if alone else 0.5) + 0.3 * abs(history.cold - 1))
        for guess in self._guesses:
            yield
            mean = guess.mean
            soc_pct = mean[_SOC]
            share = renewed if guess.error_mv else 1
            if share:
                slope = curve.slope(soc_pct, 0.3 + guess.sigma(_SOC) + scatter_pct)
                error_mv = table_mv + slope * min(curve.error_pct, abs(100 - soc_pct) / 5)
                guess.slope += share * (slope - guess.slope)
                guess.error_mv += share * (error_mv - guess.error_mv)
            slope, error_mv = guess.slope, guess.error_mv
            weights = (slope, 0, 0, error_mv, 0.6 * drop_mv * history.unseen) + history.loads
            yield
            surprise = window.cell_mv - curve.mv(soc_pct) - guess.predict(weights) + slope * soc_pct
            yield
            links, variance = guess.project(weights)
            yield
            misfit = surprise * surprise / (variance + noise)
            if history.rest_s < _SETTLED_S:  # the same voltage again is no new evidence
                guess.misfit += 0.7 * min(misfit, 9)
            guess.correct(links, surprise, (variance + noise) * max(1, math.sqrt(misfit) / 2))
            mean[_SOC] = clamp(mean[_SOC], -2, 104)
            mean[_OFFSET] = clamp(mean[_OFFSET], -0.03, 0.03)
            for state in (_OHMIC, _FAST, _SLOW):
                mean[state] = max(mean[state], 1)
            if alone:
                self._table_error_mv = mean[_TABLE] * error_mv
                if abs(mean[_TABLE]) > 2.5:  # no table is that wrong, so the count must be
                    guess.widen(_SOC, 0.001 * window.seconds * mean[_TABLE] ** 2)
        yield
        self._weigh()

    def _noise_mv(self, drop_mv: float, reach_pct: float) -> float:
        """How far the model may miss one window's voltage, apart from the table's lasting error."""
        curve, history, soc_pct = self._curve, self._history, self._best.mean[_SOC]
        slope = curve.slope(soc_pct, reach_pct)
        bend_mv = abs(curve.slope(soc_pct + reach_pct, reach_pct) - slope) * reach_pct
        loop_mv = curve.hysteresis_mv(soc_pct) * (0.6 * history.branch_doubt + 1 - abs(history.branch))
        diffusion_mv = slope * abs(history.slow_c)
        load_c = abs(history.rate_c) + abs(history.fast_c) + abs(history.slow_c)
        # Near empty, and sooner in the cold, resistance climbs faster than the filter can follow.
        load_error = 0.06 + 2 * max(0, 1 - soc_pct / (25 * history.cold))
        unseen_c = 0.5 * history.unseen**2 * (0.3 + load_c)
        return 3 + bend_mv + 3 * loop_mv + diffusion_mv + drop_mv * (load_error * load_c + unseen_c)

    def pin(self, soc_pct: float, sigma_pct: float) -> None:
        """Full or empty has shown where the pack is."""
        self._guesses = [self._best]
        if abs(soc_pct - self.soc_pct) > sigma_pct / 2 or self.sigma_pct > sigma_pct:
            self._best.observe(_SOC, soc_pct, sigma_pct)
        self._weigh()

    def zero(self, reading_c: float) -> "Iterator[None]":
        """No current flowed, so the reading was the sensor's offset."""
        for guess in self._guesses:
            yield
            guess.observe(_OFFSET, reading_c, 0.0005)

    def rescale(self) -> None:
        """The capacity has just been learned, so the count is to be taken as it is."""
        for guess in self._guesses:
            guess.mean[_SCALE] = 0

    def dump(self) -> list[float]:
        return [self.soc_pct, self.sigma_pct, self.offset_c, self._table_error_mv] + list(self.drops_mv_per_c)

    def restore(self, stored: "Sequence[float]") -> None:
        # The state is up to a point old, and the polarisation may have faded or not.
        guess = _Guess(clamp(stored[0], -2, 104), clamp(stored[1], 1, 30), max(stored[4], 1), 0.5)
        guess.mean[_OFFSET], self._table_error_mv, _, guess.mean[_FAST], guess.mean[_SLOW] = stored[2:]
        self._guesses = [guess]
        self._weigh()

    def could_read(self, mv: float, ahead_pct: float, load_c: float) -> bool:
        """Whether a cell so far ahead of the mean could have this voltage, after or under such a load."""
        curve, soc_pct, reach_pct = self._curve, self.soc_pct + ahead_pct, 3 + self.sigma_pct
        margin_mv = 12 + curve.hysteresis_mv(soc_pct) + sum(self.drops_mv_per_c) * self._history.cold * load_c
        if mv < curve.mv(min(soc_pct, 99) - reach_pct) + min(self._table_error_mv, 0) - margin_mv:
            return False
        return mv < curve.mv(max(soc_pct, 3) + reach_pct) + max(self._table_error_mv, 0) + margin_mv

    def _weigh(self) -> None:
        """Drop the guesses that have lost or become the same as the best, and average the others."""
        guesses = self._guesses
        self._best: _Guess = min(guesses, key=lambda guess: guess.misfit)
        least, best_pct = self._best.misfit, self._best.mean[_SOC]
        total = first = second = 0.0
        for guess in guesses[:]:
            guess.misfit -= least
            apart_pct = guess.mean[_SOC] - best_pct
            if guess is not self._best and (guess.misfit > _LOST_MISFIT or abs(apart_pct) < 1):
                guesses.remove(guess)
                continue
            weight = math.exp(-guess.misfit / 2)
            total += weight
            first += weight * apart_pct
            second += weight * (apart_pct * apart_pct + guess.variance(_SOC))
        self.soc_pct: float = best_pct + first / total
        self.sigma_pct: float = math.sqrt(abs(second / total - (first / total) ** 2))
