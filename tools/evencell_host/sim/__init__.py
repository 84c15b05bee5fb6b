"""The virtual bench: chips, packs and an MCU for the unmodified firmware."""
