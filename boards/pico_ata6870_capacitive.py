"""pico_ata6870 with a 470 uF shuttle between each cell and the one below, on the upper cell's DISCH output."""

from machine import ADC, PWM, SPI, Pin

from evencell.active.circuits import Capacitive
from evencell_bfe.analog import CurrentSensor, Divider
from evencell_bfe.ata6870.bursts import BurstChain
from evencell_bfe.ata6870.switching import SwitchingAta6870
from evencell_bfe.contactors import Contactors

NAME = "pico_ata6870_capacitive"

_sck, _mosi = Pin(18), Pin(19)
_chain = BurstChain(
    SPI(0, 62_500, polarity=0, phase=0, sck=_sck, mosi=_mosi, miso=Pin(16)),
    cs=Pin(17, Pin.OUT, value=1),
    sck=_sck,
    mosi=_mosi,
    power=Pin(21, Pin.OUT, value=0),
)
_clock = PWM(Pin(20), freq=500_000, duty_u16=32768)

front_end = SwitchingAta6870(
    _chain,
    idle_high=False,
    current=CurrentSensor(ADC(Pin(26)), mv_per_amp=20),
    contactors=Contactors(
        charge=Pin(10, Pin.OUT, value=0),
        discharge=Pin(11, Pin.OUT, value=0),
        precharge=Pin(12, Pin.OUT, value=0),
        load=Divider(ADC(Pin(27)), ratio=150),
    ),
)
circuit = Capacitive(capacitance_uf=470, drive=front_end)
