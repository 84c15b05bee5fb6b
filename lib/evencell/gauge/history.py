"""What the recent current has left in the cells: polarisation, hysteresis, or a rest."""

import math

from evencell.ocv import clamp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.gauge.counter import Window
    from evencell.ocv import Curve

_FAST_S = 40
_SLOW_S = 400
_LOOP_PCT = 8  # charge that takes a cell from one side of the hysteresis loop to the other
_LONGEST_S = 1e6


class History:
    """Currents are in multiples of the nominal capacity, with the offset taken off."""

    def __init__(self, curve: "Curve") -> None:
        self._curve = curve
        self.rate_c = 0.0
        self.fast_c = 0.0  # the current as the two relaxations have followed it
        self.slow_c = 0.0
        self.loads = (0.0, 0.0, 0.0)  # those three over the last window, as they would act at 25 C
        self.cold = 1.0  # resistance over that at 25 C
        self.unseen = 1.0  # how much of the slow polarisation stems from before the start
        self.branch = curve.branch = 0.0
        self.branch_doubt = 1.0
        self.rest_s = 0.0
        self.steady_s = 0.0
        self._loaded_start = False

    def restore(self, branch: float) -> None:
        self.branch = self._curve.branch = clamp(branch, -1, 1)
        self.branch_doubt = 1 - abs(self.branch) / 2

    def set_temperature(self, temp_c: float) -> None:
        self.cold = math.exp(0.025 * clamp(25 - temp_c, -20, 55))
        self._curve.set_temperature(temp_c)

    def start(self, window: "Window", resting: bool) -> None:
        """A load that is there at the start is taken to have been there for some time."""
        self._loaded_start = not resting
        self.fast_c = window.rate_c / 2
        self.advance(window, window.rate_c, 0, False)

    def advance(self, window: "Window", mean_c: float, offset_c: float, resting: bool) -> None:
        seconds = window.seconds
        fast_step = (mean_c - self.fast_c) * (1 - math.exp(-seconds / _FAST_S))
        kept = math.exp(-seconds / _SLOW_S)
        self.fast_c += fast_step
        self.unseen *= kept
        # After a start under load, the mean so far stands in for the time before it.
        seen = 1 - self.unseen if self._loaded_start else 1
        self.slow_c += (mean_c - self.slow_c) * (1 - kept) / max(seen, 0.05)
        self.rate_c = rate_c = window.rate_c - offset_c if window.readings else mean_c
        cold = self.cold
        self.loads = (cold * rate_c, cold * (self.fast_c - fast_step / 2), cold * math.sqrt(cold) * self.slow_c)
        steady = abs(rate_c - self.fast_c) + window.swing_c < 0.02 + 0.2 * abs(rate_c)
        self.steady_s = min(self.steady_s + seconds, _LONGEST_S) if steady else 0.0
        self.rest_s = min(self.rest_s + seconds, _LONGEST_S) if resting else 0.0

        # Regeneration within a discharge does not cross the loop, so it follows the slow current.
        # While its side is unknown, the pack has most likely been doing what it does now.
        turn = self.slow_c * seconds / 18 / _LOOP_PCT
        self.branch = self._curve.branch = clamp(self.branch + turn * (1 + 10 * self.branch_doubt), -1, 1)
        self.branch_doubt = max(0, self.branch_doubt - abs(turn))
