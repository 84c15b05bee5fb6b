"""A virtual TI bq29312 front end, driven directly by the MCU."""

from functools import partial

from evencell_host.sim.chips import Rig
from evencell_host.sim.chips.bq29312.board import Board


def rig(*, seed: int = 0) -> Rig:
    """`seed` picks the gain, reference and offset errors of the CELL pin."""
    return Rig(partial(Board, seed=seed), min_cells=2, max_cells=4, i2c_pins=(5, 4))


RIGS = {"pico_bq29312": rig()}
