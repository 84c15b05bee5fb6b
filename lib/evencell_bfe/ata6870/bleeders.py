"""Passive balancing on the DISCH outputs."""

import time

from micropython import const

from evencell_bfe.ata6870.chain import CHANNEL_DISCH_SEL

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell_bfe.ata6870.chain import Chain
    from evencell_bfe.ata6870.channels import Channels

_UNKNOWN = const(0xFF)


class Bleeders:
    """All that the driver knows of the DISCH outputs; another balancing circuit stands in for this class.

    Each scan calls pause(), waits settle_left_ms(), converts, and calls resume(). Where pause() or resume()
    returns True it then calls apply() for each chip, so that it can spread the frames over several turns.
    """

    idle = 0  # the outputs while nothing is chosen

    def __init__(self, chain: "Chain", *, settle_ms: int = 10) -> None:
        self._chain = chain
        self.settle_ms = settle_ms

    def start(self, channels: "Channels") -> None:
        """The chain has just been reset."""
        self._channels = channels
        self._wanted = bytearray(channels.chips)
        self._written = bytearray(channels.chips)
        self._paused = False
        self._settled = True
        self._switched_ms = time.ticks_ms()

    def choose(self, cells: bytearray) -> None:
        channels, wanted = self._channels, self._wanted
        for chip in range(channels.chips):
            wanted[chip] = 0
        if any(cells):
            for cell in range(min(len(cells), len(channels.chip_of))):
                if cells[cell]:
                    wanted[channels.chip_of[cell]] |= channels.bit_of[cell]
        if not self._paused:
            if not any(wanted):
                self._clear_all()
            for chip in range(channels.chips):
                self.apply(chip)

    def pause(self) -> bool:
        self._paused = True
        return self._clear_all()

    def resume(self) -> bool:
        self._paused = False
        return any(self._wanted)

    def apply(self, chip: int) -> None:
        wanted = 0 if self._paused else self._wanted[chip]
        if wanted == self._written[chip]:
            return
        chain = self._chain
        self._written[chip] = _UNKNOWN
        if wanted or chain.read(chip, CHANNEL_DISCH_SEL):
            if self._paused:
                chain.retries += 1  # the frame to all chips was lost
            chain.write(chip, CHANNEL_DISCH_SEL, wanted)
            self._note_switching()
        self._written[chip] = wanted

    def settle_left_ms(self) -> int:
        if self._settled:
            return 0
        passed_ms = time.ticks_diff(time.ticks_ms(), self._switched_ms)
        self._settled = True
        return max(self.settle_ms + 1 - max(passed_ms, 0), 0)

    def _clear_all(self) -> bool:
        if not any(self._written):
            return False
        self._chain.send(self._chain.everyone, CHANNEL_DISCH_SEL, 0)
        self._note_switching()
        return True

    def _note_switching(self) -> None:
        self._settled = False
        self._switched_ms = time.ticks_ms()
