"""Bleed each cell's surplus charge, taking all capacities as equal."""

from evencell.balancing import soc_qmax


class Rule(soc_qmax.Rule):
    pass
