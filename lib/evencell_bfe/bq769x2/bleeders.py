"""The chip's balancing switches: which the host wants on, and which the chip says are."""

import struct

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell_bfe.bq769x2.link import Link

_CB_ACTIVE_CELLS = const(0x0083)
_CB_SET_LVL = const(0x0084)
_CBSTATUS1 = const(0x0085)
_CBSTATUS2 = const(0x0086)
_CBSTATUS3 = const(0x0087)

_TOP_INPUT_UA = const(35)  # drawn through the top cell's resistor for each switch that is on
_TRIES = const(3)


class Bleeders:
    """Masks count the chip's inputs; `bits` has each cell's input."""

    def __init__(self, link: "Link", bits: list[int], input_ohm: int) -> None:
        self.wanted = 0
        self.active = 0
        self.top_drop_mv = 0  # how much too low the top cell reads
        self._link = link
        self._bits = bits
        self._input_ohm = input_ohm

    def choose(self, cells: bytearray) -> None:
        bits = self._bits
        mask = 0
        for cell in range(len(bits)):
            if cells[cell]:
                mask |= 1 << bits[cell]
        if mask != self.wanted or self.active & ~mask:
            self.command(mask)

    def command(self, mask: int) -> None:
        """Fewer cells than asked is no error: the chip refuses when it is hot or a voltage alert is up."""
        link = self._link
        self.wanted = mask
        for _ in range(_TRIES):
            link.store_word(_CB_ACTIVE_CELLS, mask)
            self.observe()
            if not self.active & ~mask:
                return
            link.retries += 1
        raise link.error("bleeds cells that it was not told to")

    def refresh(self, running: bool) -> None:
        """Restart the chip's timer. `running` is its flag that some cell bleeds, which saves a read-back."""
        if running and self.active == self.wanted:
            self._link.store_word(_CB_ACTIVE_CELLS, self.wanted)
        else:
            self.command(self.wanted)

    def observe(self) -> None:
        mask = self._link.fetch_word(_CB_ACTIVE_CELLS)
        if mask != self.active:
            self.active = mask
            count = 0
            while mask:
                mask &= mask - 1
                count += 1
            self.top_drop_mv = (count * _TOP_INPUT_UA * self._input_ohm + 500) // 1000

    def show(self, cells: bytearray) -> None:
        for cell in range(len(self._bits)):
            cells[cell] = self.active >> self._bits[cell] & 1

    def bleed_above(self, level_mv: int) -> dict[str, object]:
        link = self._link
        link.store_word(_CB_SET_LVL, level_mv)
        if link.fetch_word(_CB_SET_LVL) != level_mv:
            raise link.error("did not take the balancing level")
        self.observe()
        cells = [cell + 1 for cell, bit in enumerate(self._bits) if self.active >> bit & 1]
        return {"level_mv": level_mv, "balancing": cells}

    def times(self) -> dict[str, object]:
        link = self._link
        totals = link.fetch(_CBSTATUS2) + link.fetch(_CBSTATUS3)
        if len(totals) < 4 * self._bits[-1] + 4:
            raise link.error("returned too few balancing times")
        return {
            "active_s": link.fetch_word(_CBSTATUS1),
            "cell_total_s": [struct.unpack_from("<I", totals, 4 * bit)[0] for bit in self._bits],
        }
