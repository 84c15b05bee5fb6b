"""A Raspberry Pi Pico and an RAA489206 on SPI with CRC: internal balancing, a 5 milliohm shunt."""

from machine import SPI, Pin

from evencell.circuit import BleedCircuit
from evencell_bfe.raa489206 import Raa489206
from evencell_bfe.raa489206.spi import SpiLink

NAME = "pico_raa489206_spi"

_spi = SPI(0, baudrate=1_000_000, polarity=0, phase=0, sck=Pin(18), mosi=Pin(19), miso=Pin(16))

circuit = BleedCircuit(switch_ohm=500)  # 8 mA at 4 V, all of it counted as heat in the die
front_end = Raa489206(
    SpiLink(_spi, cs=Pin(17, Pin.OUT, value=1), crc=True),
    reset=Pin(6, Pin.OUT, value=0),
    shunt_uohm=5000,
    external_fets=False,
    neighbours=circuit.neighbours,
)
