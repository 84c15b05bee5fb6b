"""Bleed each cell's surplus charge, taking all capacities as equal, so that the SOCs become level."""

from evencell.balancing import soc_qmax


class Rule(soc_qmax.Rule):
    _by_capacity = False
