"""Byte-level models of the front ends, written from their documents and sharing nothing with the drivers.

Each module or package here lists the boards that it appears on in `RIGS`.
"""

import importlib
import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

from evencell_host.sim.harness import Harness
from evencell_host.sim.wires import Wires


class VirtualFrontEnd(ABC):
    """A chip with the parts around it: shunt, thermistors, switches and balancing circuit."""

    charge_on = False  # the pack can be charged
    discharge_on = False

    @abstractmethod
    def advance(self, dt_s: float) -> Sequence[float]:
        """Let the `dt_s` that end at `wires.now_us` pass. Returns the mean current into each cell, in mA.

        The pack is stepped next. `dt_s` runs from a millisecond to five seconds.
        """

    @abstractmethod
    def sense(self) -> None:
        """The pack has been stepped: measure it, and let the chip's own protections act."""

    @abstractmethod
    def bleeding(self) -> list[int]:
        """The cells, from 0, whose balancing switch is commanded on just now."""

    @abstractmethod
    def power_cycle(self) -> None:
        """Lose everything that a real reset loses."""


@dataclass(frozen=True)
class Rig:
    """The virtual hardware of one board."""

    build: Callable[[Wires, Harness], VirtualFrontEnd]
    min_cells: int
    max_cells: int
    i2c_pins: tuple[int, int] | None = None  # (SCL, SDA) of the front end's bus
    platform: str = "rp2"


@cache
def rigs() -> dict[str, Rig]:
    found: dict[str, Rig] = {}
    for module in pkgutil.iter_modules(__path__):
        found |= getattr(importlib.import_module(f"{__name__}.{module.name}"), "RIGS", {})
    return found
