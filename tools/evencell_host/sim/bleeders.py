"""A switched resistor across each cell: the charge that it takes, and what it does to the readings."""

import math
from collections import defaultdict
from collections.abc import Sequence

from evencell_host.sim.harness import Harness

_SETTLED_TIME_CONSTANTS = 20


class Bleeders:
    """Switching is timed to the microsecond, so mean currents do not depend on the length of a step.

    `path_ohm` is the whole bleed path. `input_ohm` is the part of it in each of the chip's two sense inputs.
    A reading recovers from a bleed with the time constant `settle_us`.
    """

    def __init__(self, harness: Harness, path_ohm: float, *, input_ohm: float = 0.0, settle_us: float = 1.0) -> None:
        self._harness = harness
        self._path_ohm = path_ohm
        self._input_ohm = input_ohm
        self._settle_us = settle_us
        self._on_since_us: dict[int, int] = {}
        self._off_since_us: dict[int, int] = {}
        self._on_time_us: dict[int, int] = defaultdict(int)
        self._idle_ma = (0.0,) * harness.cells

    def commanded(self) -> list[int]:
        return sorted(self._on_since_us)

    def switch(self, cell: int, on: bool, at_us: int) -> None:
        if on:
            self._on_since_us.setdefault(cell, at_us)
        elif cell in self._on_since_us:
            self._on_time_us[cell] += at_us - self._on_since_us.pop(cell)
            self._off_since_us[cell] = at_us

    def end_step(self, dt_s: float, now_us: int) -> Sequence[float]:
        """The mean current into each cell over the `dt_s` since the last call."""
        harness, on_time_us = self._harness, self._on_time_us
        for cell, since_us in self._on_since_us.items():
            on_time_us[cell] += now_us - since_us
            self._on_since_us[cell] = now_us
        if not on_time_us and not harness.stuck_bleeders:
            return self._idle_ma
        mean_ma = list(self._idle_ma)
        cell_mv = harness.pack.cell_mv
        for cell in on_time_us.keys() | harness.stuck_bleeders:
            share = harness.bleed_share(cell, min(on_time_us[cell] / (dt_s * 1e6), 1.0))
            mean_ma[cell] = -share * cell_mv[cell] / self._path_ohm
        on_time_us.clear()
        return mean_ma

    def sensed_mv(self, at_us: int) -> Sequence[float]:
        """The cell voltages as the chip's inputs have them."""
        harness = self._harness
        if harness.frozen_mv is not None or not (harness.lead_ohm or self._input_ohm):
            return harness.sensed_mv()
        shares = self._unsettled_shares(at_us)
        if not shares:
            return harness.sensed_mv()
        bleed_ma = list(self._idle_ma)
        cell_mv = harness.pack.cell_mv
        for cell, share in shares.items():
            bleed_ma[cell] = share * cell_mv[cell] / self._path_ohm
        sensed_mv = list(harness.sensed_mv(bleed_ma))
        for cell in shares:
            drop_mv = bleed_ma[cell] * self._input_ohm
            sensed_mv[cell] -= 2 * drop_mv
            for neighbour in (cell - 1, cell + 1):
                if 0 <= neighbour < harness.cells:
                    sensed_mv[neighbour] += drop_mv
        return sensed_mv

    def _unsettled_shares(self, at_us: int) -> dict[int, float]:
        """How much of each bleeder's full current still shows in the readings."""
        shares = dict.fromkeys(self._on_since_us.keys() | self._harness.stuck_bleeders, 1.0)
        for cell, since_us in list(self._off_since_us.items()):
            time_constants = max(at_us - since_us, 0) / self._settle_us
            if time_constants > _SETTLED_TIME_CONSTANTS:
                del self._off_since_us[cell]
            else:
                shares.setdefault(cell, math.exp(-time_constants))
        return {cell: self._harness.bleed_share(cell, share) for cell, share in shares.items()}
