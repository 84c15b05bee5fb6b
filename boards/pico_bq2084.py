"""A Raspberry Pi Pico on the SMBus of a bq2084 pack. It takes a bq2083 or a bq2085 as well."""

from machine import I2C, Pin

from evencell.circuit import BleedCircuit
from evencell_bfe.bq208x import Bq208x
from evencell_bfe.i2c import I2CBus

NAME = "pico_bq2084"

_scl, _sda = Pin(5), Pin(4)
# The gauge may stretch the clock for 25 ms.
_bus = I2CBus(lambda: I2C(0, scl=_scl, sda=_sda, freq=100_000, timeout=30_000), scl=_scl, sda=_sda)

front_end = Bq208x(_bus)
circuit = BleedCircuit(input_ohm=200, switch_ohm=500)
