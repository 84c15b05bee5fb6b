"""What runs beside the firmware, in its interpreter: stand-ins for the modules that touch hardware.

All of it runs on CPython and on MicroPython, reaches the bench only through `link`, and allocates nothing in
a transfer, so that the firmware's heap can be judged.
"""
