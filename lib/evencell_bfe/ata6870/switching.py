"""Active balancing on the DISCH outputs: a burst of switching between each scan and the next."""

import time

from micropython import const

from evencell_bfe import FrontEndError
from evencell_bfe.ata6870.bleeders import Bleeders
from evencell_bfe.ata6870.bursts import switching_hz
from evencell_bfe.ata6870.chain import CHANNEL_DISCH_SEL
from evencell_bfe.ata6870.driver import Ata6870

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.sample import Sample
    from evencell_bfe.analog import CurrentSensor
    from evencell_bfe.ata6870.bursts import BurstChain
    from evencell_bfe.ata6870.channels import Channels
    from evencell_bfe.contactors import Contactors

_ALL_HIGH = const(0x3F)
_TICKS_SLACK_MS = const(2)  # the burst's end and the settling time are each rounded up


class _Switchers(Bleeders):
    """Two frames fill a period, so a burst serves one chip."""

    def __init__(self, chain: "BurstChain", idle: int) -> None:
        super().__init__(chain)
        self.idle = idle
        self.scan_ms = 0
        self._bursts = chain

    def start(self, channels: "Channels") -> None:
        super().start(channels)
        self._paused = True
        self._chip = self._stages = 0
        self._unconfirmed_chip = -1
        for chip in range(channels.chips):
            self._chain.write(chip, CHANNEL_DISCH_SEL, self.idle)

    def choose(self, cells: bytearray) -> None:
        self._bursts.end_burst()
        self._stages = stages = 0
        chosen = [cell for cell in range(min(len(cells), len(self._channels.chip_of))) if cells[cell]]
        if not chosen:
            return
        self._chip = self._channels.chip_of[chosen[0]]
        for cell in chosen:
            if self._channels.chip_of[cell] != self._chip:
                raise FrontEndError("only one ATA6870's stages can switch at a time")
            stages |= self._channels.bit_of[cell]
        self._stages = stages
        if not self._paused:
            self.fill_gap()

    def pause(self) -> bool:
        self._paused = True
        self.scan_began_ms = time.ticks_ms()
        chip = self._unconfirmed_chip
        if chip >= 0:
            if self._chain.read(chip, CHANNEL_DISCH_SEL) != self.idle:
                self._chain.retries += 1  # the burst's last frame was lost
                self._chain.write(chip, CHANNEL_DISCH_SEL, self.idle)
            self._note_switching()
            self._switched_ms = self._bursts.quiet_from_ms
            self._unconfirmed_chip = -1
        return False

    def resume(self) -> bool:
        return False  # the bus is still needed for the results

    def fill_gap(self) -> int:
        """Switch until the inputs just have time to settle for the next scan. Returns how many ms that is."""
        self._paused = False
        passed_ms = time.ticks_diff(time.ticks_ms(), self.scan_began_ms)
        gap_ms = max(self.scan_ms - passed_ms % self.scan_ms - self.settle_ms - _TICKS_SLACK_MS, 0)
        if self._stages:
            self._unconfirmed_chip = self._chip
            self._bursts.burst(self._chip, self.idle ^ self._stages, self.idle, gap_ms)
        return gap_ms


class SwitchingAta6870(Ata6870):
    """`idle_high` is for inductive stages, whose switch a low output turns on.

    Their outputs must never fall outside a burst. A power-down would drop them all, so that chain stays on.
    """

    def __init__(
        self,
        chain: "BurstChain",
        *,
        idle_high: bool,
        current: "CurrentSensor",
        contactors: "Contactors",
        thermistor_beta_k: int = 3435,
    ) -> None:
        if idle_high and chain.power:
            raise ValueError("a chain with inductive stages must have no power pin")
        self._switchers = _Switchers(chain, _ALL_HIGH if idle_high else 0)
        super().__init__(
            chain, self._switchers, current=current, contactors=contactors, thermistor_beta_k=thermistor_beta_k
        )

    def switching_hz(self, cells: int) -> int:
        return switching_hz((cells + 5) // 6)

    def chip_of(self, cell: int) -> int:
        return self._channels.chip_of[cell]

    def _publish(self, sample: "Sample") -> None:
        Ata6870._publish(self, sample)
        switchers = self._switchers
        switchers.scan_ms = scan_ms = self._limits.scan_ms
        scan_us = 1000 * time.ticks_diff(time.ticks_ms(), switchers.scan_began_ms)
        periods = scan_us // (1000 * scan_ms) + 1
        self._note_pause(1000 * (periods * scan_ms - switchers.fill_gap()), scan_us)
