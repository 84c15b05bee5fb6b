"""pico_ata6870 with a 470 mA inductive stage on each DISCH output. The chain has no power switch."""

from machine import ADC, PWM, SPI, Pin

from evencell.active.circuits import Inductive
from evencell_bfe.analog import CurrentSensor, Divider
from evencell_bfe.ata6870.bursts import BurstChain
from evencell_bfe.ata6870.switching import SwitchingAta6870
from evencell_bfe.contactors import Contactors

NAME = "pico_ata6870_inductive"

_sck, _mosi = Pin(18), Pin(19)
_chain = BurstChain(
    SPI(0, 62_500, polarity=0, phase=0, sck=_sck, mosi=_mosi, miso=Pin(16)),
    cs=Pin(17, Pin.OUT, value=1),
    sck=_sck,
    mosi=_mosi,
)
_clock = PWM(Pin(20), freq=500_000, duty_u16=32768)

front_end = SwitchingAta6870(
    _chain,
    idle_high=True,
    current=CurrentSensor(ADC(Pin(26)), mv_per_amp=20),
    contactors=Contactors(
        charge=Pin(10, Pin.OUT, value=0),
        discharge=Pin(11, Pin.OUT, value=0),
        precharge=Pin(12, Pin.OUT, value=0),
        load=Divider(ADC(Pin(27)), ratio=150),
    ),
)
circuit = Inductive(inductance_uh=300, resistance_mohm=130, core="toroid", rating_ma=2500, drive=front_end)
