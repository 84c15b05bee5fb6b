"""Sizing a balancing circuit, on the firmware's own models of it."""
