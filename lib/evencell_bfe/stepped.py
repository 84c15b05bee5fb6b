"""The base of drivers whose scan is too slow for one call, and is written as a generator."""

import time

from micropython import const

from evencell_bfe import FrontEnd, FrontEndError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from evencell.limits import Limits
    from evencell.sample import Sample

TRIES = const(3)


class SteppedFrontEnd(FrontEnd):
    """One generator runs scan after scan, because making a generator allocates and resuming one does not."""

    _steps: "Iterator[int] | None" = None  # None until configured
    _turn_us = 2000  # after this a call returns, as soon as its transfer is over

    def check(self, limits: "Limits") -> None:
        if not self.min_cells <= limits.cells <= self.max_cells:
            raise ValueError(
                f"cells {limits.cells} does not fit the {self.name}; allowed: {self.min_cells} to {self.max_cells}"
            )

    def read(self, sample: "Sample") -> int:
        steps = self._configured_steps()
        self._turn_began_us = time.ticks_us()
        try:
            wait_ms = next(steps)
        except FrontEndError:
            if self._steps:
                self._steps = self._scans()
            raise
        if not wait_ms:
            self._publish(sample)
        return wait_ms

    def _scans(self) -> "Iterator[int]":
        """Yields the ms to wait, or 0 when a scan is complete. After an error it is started afresh."""
        raise NotImplementedError

    def _publish(self, sample: "Sample") -> None:
        """Copy the complete scan. Must not fail."""
        raise NotImplementedError

    def _configured_steps(self) -> "Iterator[int]":
        if self._steps is None:
            raise FrontEndError(self.name + " is not configured")
        return self._steps

    def _turn_is_over(self) -> bool:
        return time.ticks_diff(time.ticks_us(), self._turn_began_us) >= self._turn_us

    def _expect_pause(self, scan_ms: int, paused_us: int, scan_us: int) -> None:
        """Set bleed_duty_pct from an estimate of the bleeders' pause in each scan."""
        self._scan_ms = scan_ms
        self._paused_permille = self._share_permille(paused_us, scan_us)
        self._note_pause(paused_us, scan_us)

    def _note_pause(self, paused_us: int, scan_us: int) -> None:
        """Move bleed_duty_pct towards a pause as it was timed."""
        self._paused_permille += (self._share_permille(paused_us, scan_us) - self._paused_permille + 2) >> 2
        self.bleed_duty_pct = max(100 - (self._paused_permille + 5) // 10, 1)

    def _share_permille(self, paused_us: int, scan_us: int) -> int:
        periods = max(scan_us, 0) // (1000 * self._scan_ms) + 1  # a scan that overruns skips the next
        return paused_us // (periods * self._scan_ms)
