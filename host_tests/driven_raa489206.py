"""The RAA489206 driver on the virtual chip, without the firmware."""

from evencell.limits import Limits
from evencell.sample import Sample
from evencell_host.sim import device
from evencell_host.sim.chips import raa489206 as model
from evencell_host.sim.harness import Harness
from evencell_host.sim.wires import Wires
from packs import HandPack

BUSES = ("i2c", "spi", "spi_crc")


class Driven:
    def __init__(self, bus="i2c", cells=8, fitted=None, neighbours=False, **limits):
        self.wires = Wires()
        self.pack = HandPack([3700.0 + 3 * cell for cell in range(cells)])
        self.harness = Harness(self.pack)
        self.chip = model.rig(bus=bus[:3], **fitted or {}).build(self.wires, self.harness)
        self.limits = Limits(cells)
        vars(self.limits).update(limits)
        self.sample = Sample(cells)
        self.wanted = (True, True)
        self.most_neighbours = 0
        self._stepped_us = 0

        machine = self.load("machine")
        pin = machine.Pin
        if bus == "i2c":
            pins = {"scl": pin(5), "sda": pin(4)}
            i2c = self.load("evencell_bfe.i2c").I2CBus(lambda: machine.I2C(0, **pins), **pins)
            self.link = self.load("evencell_bfe.raa489206.i2c").I2CLink(i2c)
        else:
            spi = machine.SPI(0, baudrate=1_000_000, sck=pin(18), mosi=pin(19), miso=pin(16))
            self.link = self.load("evencell_bfe.raa489206.spi").SpiLink(spi, cs=pin(17, pin.OUT), crc=bus == "spi_crc")
        self.error = self.load("evencell_bfe").FrontEndError
        self.driver = self.load("evencell_bfe.raa489206").Raa489206(
            self.link, reset=pin(6, pin.OUT), shunt_uohm=5000, external_fets=True, neighbours=neighbours
        )

    def load(self, name):
        return device.load(name, self.wires)

    @property
    def fets(self):
        return self.chip.charge_on, self.chip.discharge_on

    def wait(self, ms):
        end_us = self.wires.now_us + round(ms * 1000)
        while self.wires.now_us < end_us:
            self.wires.now_us = min(self.wires.now_us + 20_000, end_us)
            dt_s, self._stepped_us = (self.wires.now_us - self._stepped_us) / 1e6, self.wires.now_us
            self.pack.step(dt_s, self.chip.advance(dt_s), *self.fets)
            self.chip.sense()
            bleeding = set(self.chip.bleeding())
            self.most_neighbours = max(self.most_neighbours, sum(cell + 1 in bleeding for cell in bleeding))

    def read(self):
        while wait_ms := self.driver.read(self.sample):
            self.wait(wait_ms)
        return self.sample

    def start(self):
        self.taken = self.driver.configure(self.limits)
        self.run(3 * self.limits.scan_ms)
        return self

    def bleed(self, *cells):
        self.driver.set_balancing(bytearray(cell in cells for cell in range(self.limits.cells)))

    def run(self, ms):
        """Scan as the firmware does. Returns the last sample."""
        scan_ms = self.limits.scan_ms
        for _ in range(max(ms // scan_ms, 1)):
            began_us = self.wires.now_us
            self.read()
            self.driver.set_switches(*self.wanted)
            self.wait(scan_ms - (self.wires.now_us - began_us) / 1000)
        return self.sample
