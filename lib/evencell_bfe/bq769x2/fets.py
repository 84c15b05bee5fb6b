"""The charge and discharge FETs, as far as the host has a say in them."""

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from machine import Pin

    from evencell_bfe.bq769x2.link import Link

CHG = const(0x01)  # FET Status
DSG = const(0x04)
_PDSG = const(0x08)

_FET_ENABLE = const(0x0022)
_MANUFACTURING_STATUS = const(0x0057)
_FET_EN = const(0x10)
_FET_CONTROL = const(0x0097)
_DSG_PDSG_OFF = const(0x03)
_CHG_PCHG_OFF = const(0x0C)

_TRIES = const(3)


class Fets:
    """`wanted` has the CHG and DSG bits; `astray` means that the chip must be told again."""

    def __init__(self, link: "Link", off_pin: "Pin | None") -> None:
        self.wanted = 0
        self.astray = False
        self.off_pin = off_pin
        self._link = link
        self._message = bytearray((_FET_CONTROL, 0, 0))
        self.cut()

    def cut(self) -> None:
        """Open both by the pin, which needs no bus."""
        self.wanted = 0
        if self.off_pin is not None:
            self.off_pin.value(1)

    def command(self, wanted: int) -> None:
        if not wanted:
            self.cut()
        elif self.astray:
            self.enable()
        self.astray = True  # until the chip has been told
        self._message[2] = (0 if wanted & CHG else _CHG_PCHG_OFF) | (0 if wanted & DSG else _DSG_PDSG_OFF)
        self._link.store(self._message)
        if wanted and self.off_pin is not None:
            self.off_pin.value(0)
        self.wanted = wanted
        self.astray = False

    def enable(self) -> None:
        """FET_ENABLE toggles, so it is sent only when the bit reads 0."""
        link = self._link
        for _ in range(_TRIES):
            if link.fetch_word(_MANUFACTURING_STATUS) & _FET_EN:
                return
            link.command(_FET_ENABLE)
        raise link.error("does not enable its FETs")

    def judge(self, fet_status: int, current_ma: int, alarms: int) -> int:
        """Note FETs that differ from the host's wish for no reason. Returns those that count as on."""
        on, wanted = fet_status & (CHG | DSG), self.wanted
        if on == CHG | DSG and ((wanted == DSG and current_ma < 0) or (wanted == CHG and current_ma > 0)):
            return wanted  # the other is on only while that spares its body diode
        if on & ~wanted or (on != wanted and not alarms and not fet_status & _PDSG):
            self.astray = True
        return on
