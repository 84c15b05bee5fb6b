"""An RAA489206 on its board."""

from collections import Counter
from collections.abc import Sequence

from evencell_host.sim.chips import VirtualFrontEnd
from evencell_host.sim.chips.raa489206.core import POWER_UP_US, Core
from evencell_host.sim.chips.raa489206.design import MAX_CELLS, MIN_CELLS, Design
from evencell_host.sim.chips.raa489206.ports import I2CPort, SpiPort
from evencell_host.sim.chips.raa489206.sequencer import NEVER_US
from evencell_host.sim.harness import Harness
from evencell_host.sim.wires import Wires


class Raa489206(VirtualFrontEnd):
    def __init__(self, wires: Wires, harness: Harness, design: Design) -> None:
        if not MIN_CELLS <= harness.cells <= MAX_CELLS:
            raise ValueError(f"the RAA489206 takes {MIN_CELLS} to {MAX_CELLS} cells, not {harness.cells}")
        self._core = core = Core(wires, harness, design, self._on_fets)
        self._held_in_reset = False
        if design.bus == "i2c":
            wires.attach_i2c(design.bus_number, design.address, I2CPort(core))
        else:
            wires.attach_spi(design.bus_number, design.cs_pin, SpiPort(core, wires.spi[design.bus_number]))
        if design.reset_pin is not None:
            wires.pins[design.reset_pin].watchers.append(self._on_reset_pin)
            self._on_reset_pin(wires.pins[design.reset_pin].level)

    def _on_fets(self, charge_on: bool, discharge_on: bool) -> None:
        self.charge_on, self.discharge_on = charge_on, discharge_on

    def _on_reset_pin(self, level: bool | None) -> None:
        self._held_in_reset = not level
        self._core.catch_up()
        self._core.reset(POWER_UP_US if level else NEVER_US)

    def advance(self, dt_s: float) -> Sequence[float]:
        self._core.catch_up(pack_is_behind=True)
        return self._core.sequencer.bleeders.conduct(dt_s, self._core.now_us)

    def sense(self) -> None:
        if not self._held_in_reset:
            self._core.sense()

    def bleeding(self) -> list[int]:
        self._core.catch_up()
        return self._core.sequencer.bleeders.cells(self._core.now_us)

    def power_cycle(self) -> None:
        """The bus answers at once, so only the reset values tell the host."""
        self._core.catch_up()
        self._core.reset(NEVER_US if self._held_in_reset else 0)

    @property
    def misuse(self) -> Counter[str]:
        """What the host did that the documents forbid or leave open, and how often. The real chip says nothing."""
        return self._core.misuse

    def register(self, address: int) -> int:
        """A look at a register that the chip does not notice."""
        self._core.catch_up()
        return self._core.read(address, 1)[0]
