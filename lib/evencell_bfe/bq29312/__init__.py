"""TI's bq29312 and bq29312A with no gauge chip: the MCU's own ADC does the measuring."""

from evencell_bfe.bq29312.driver import Bq29312

__all__ = ("Bq29312",)
