"""Atmel's ATA6870: a chain of up to 16 chips with 6 cells each."""

from evencell_bfe.ata6870.bleeders import Bleeders
from evencell_bfe.ata6870.chain import Chain
from evencell_bfe.ata6870.driver import Ata6870

__all__ = ("Ata6870", "Bleeders", "Chain")
