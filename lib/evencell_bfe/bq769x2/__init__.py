"""TI's BQ76952, BQ76942 and BQ769142. A board hands the driver a link from the i2c or the spi module."""

from evencell_bfe.bq769x2.driver import Bq769x2
from evencell_bfe.bq769x2.parts import BQ76942, BQ76952, BQ769142

__all__ = ("BQ76942", "BQ76952", "BQ769142", "Bq769x2")
