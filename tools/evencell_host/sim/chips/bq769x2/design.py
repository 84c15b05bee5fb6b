"""The parts of the family, and the circuit around one."""

from dataclasses import dataclass
from typing import Literal

# In the order of their configuration bytes and temperature registers.
PINS = ("CFETOFF", "DFETOFF", "ALERT", "TS1", "TS2", "TS3", "HDQ", "DCHG", "DDSG")


def bits(mask: int) -> list[int]:
    return [bit for bit in range(mask.bit_length()) if mask >> bit & 1]


@dataclass(frozen=True)
class Part:
    device_number: int
    full_mask: int
    slots: int  # in a scan loop without thermistors

    @property
    def inputs(self) -> list[int]:
        return bits(self.full_mask)

    def inputs_for(self, cells: int) -> list[int]:
        """The usual wiring: the last cell on the top input, the others on the lowest, the rest shorted."""
        return [*self.inputs[: cells - 1], self.inputs[-1]]


BQ76952 = Part(0x7695, 0xFFFF, 18)
BQ76942 = Part(0x7694, 0x03FF, 12)
BQ769142 = Part(0x7692, 0xAFFF, 18)  # its device number is not documented: a driver cannot rely on this one


@dataclass(frozen=True)
class Design:
    part: Part = BQ76952
    device_number: int | None = None  # to answer with another than the part's own
    bus: Literal["i2c", "spi"] = "i2c"
    crc: bool = True  # at power-up
    bus_number: int = 0
    cs_pin: int = 17
    dfetoff_pin: int | None = 6  # pulled up; None: tied low
    thermistors: tuple[str, ...] = ("TS1",)
    shunt_mohm: float = 1.0
    input_ohm: float = 20.0
    switch_ohm: float = 25.0
    external_ohm: float | None = None  # the load of an external balancing transistor
    die_c_per_w: float = 66.0
    die_tau_s: float = 10.0  # an estimate: TI gives only the final rise
    load_tau_ms: float = 20.0  # predischarge resistor times load capacitance
