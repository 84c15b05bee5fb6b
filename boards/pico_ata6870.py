"""A Raspberry Pi Pico and 1 to 16 ATA6870s: 47 ohm bleeders, an analog current sensor, contactors with precharge."""

from machine import ADC, PWM, SPI, Pin

from evencell.circuit import BleedCircuit
from evencell_bfe.analog import CurrentSensor, Divider
from evencell_bfe.ata6870 import Ata6870, Bleeders, Chain
from evencell_bfe.contactors import Contactors

NAME = "pico_ata6870"

_chain = Chain(
    SPI(0, 62_500, polarity=0, phase=0, sck=Pin(18), mosi=Pin(19), miso=Pin(16)),
    cs=Pin(17, Pin.OUT, value=1),
    power=Pin(21, Pin.OUT, value=0),
)
_clock = PWM(Pin(20), freq=500_000, duty_u16=32768)

front_end = Ata6870(
    _chain,
    Bleeders(_chain),
    current=CurrentSensor(ADC(Pin(26)), mv_per_amp=20),
    contactors=Contactors(
        charge=Pin(10, Pin.OUT, value=0),
        discharge=Pin(11, Pin.OUT, value=0),
        precharge=Pin(12, Pin.OUT, value=0),
        load=Divider(ADC(Pin(27)), ratio=150),
    ),
)
circuit = BleedCircuit(load_ohm=47, neighbours=True)
