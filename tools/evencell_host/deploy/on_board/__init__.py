"""MicroPython source that the flasher sends to the board as text."""
