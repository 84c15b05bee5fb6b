"""TI's bq2083, bq2084 and bq2085 gas gauges, which run their own switches and their own balancing."""

from evencell_bfe.bq208x.driver import Bq208x

__all__ = ("Bq208x",)
