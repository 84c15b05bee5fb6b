"""The virtual bench: chips, packs and an MCU for the unmodified firmware."""

from evencell_host.sim.bench import Bench
from evencell_host.sim.harness import Pack

__all__ = ["Bench", "Pack"]
