"""A Raspberry Pi Pico and a BQ7695204 on SPI with CRC: internal balancing, a 1 milliohm shunt."""

from machine import SPI, Pin

from evencell.circuit import BleedCircuit
from evencell_bfe.bq769x2 import BQ76952, Bq769x2
from evencell_bfe.bq769x2.spi import SpiLink

NAME = "pico_bq76952_spi"

_INPUT_OHM = 20
_spi = SPI(0, baudrate=1_000_000, polarity=0, phase=0, sck=Pin(18), mosi=Pin(19), miso=Pin(16))

front_end = Bq769x2(
    BQ76952,
    SpiLink(_spi, cs=Pin(17, Pin.OUT, value=1)),
    shunt_uohm=1000,
    input_ohm=_INPUT_OHM,
    thermistors=(1,),
    fets_off=Pin(6, Pin.OUT, value=1),
)
circuit = BleedCircuit(input_ohm=2 * _INPUT_OHM, switch_ohm=25, die_c_per_w=66)
