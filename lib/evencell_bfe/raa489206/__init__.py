"""Renesas' RAA489206 and ISL94216A. A board hands the driver a link from the i2c or the spi module."""

from evencell_bfe.raa489206.driver import Raa489206

__all__ = ("Raa489206",)
