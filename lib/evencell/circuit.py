"""The passive balancing circuit that a board declares: its current, its heat and what may run at once."""


class BleedCircuit:
    """A switch in the front end draws V / (input_ohm + switch_ohm). It may also turn on an external load.

    `input_ohm` is all the resistance outside the chip in the switch's own path: usually two filter
    resistors. `switch_ohm` is None where the pin only drives a gate and no current passes through the die.
    """

    def __init__(
        self,
        *,
        input_ohm: float = 0,
        switch_ohm: float | None = None,
        load_ohm: float | None = None,
        neighbours: bool = False,
        die_c_per_w: float = 0,
    ) -> None:
        self.input_ohm = input_ohm
        self.switch_ohm = switch_ohm
        self.load_ohm = load_ohm
        self.neighbours = neighbours  # may adjacent cells bleed together?
        self.die_c_per_w = die_c_per_w

    def switch_ma(self, cell_mv: float) -> float:
        return 0.0 if self.switch_ohm is None else cell_mv / (self.input_ohm + self.switch_ohm)

    def load_ma(self, cell_mv: float) -> float:
        return 0.0 if self.load_ohm is None else cell_mv / self.load_ohm

    def current_ma(self, cell_mv: float) -> float:
        """Out of the cell, while its switch is on."""
        return self.switch_ma(cell_mv) + self.load_ma(cell_mv)

    def die_mw(self, cell_mv: float) -> float:
        """Heat in the front end, while one switch is on."""
        return self.switch_ma(cell_mv) ** 2 * (self.switch_ohm or 0) / 1000
