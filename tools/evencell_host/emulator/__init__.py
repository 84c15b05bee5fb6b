"""The stock MicroPython image on an emulated RP2040, wired to the bench's virtual front ends."""

import importlib.util
from pathlib import Path

from evencell_host.errors import UserError

_IMAGES = "https://micropython.org/download/RPI_PICO/"


def find_image(uf2: str | Path | None) -> Path:
    """The image to emulate. Raises UserError, saying what to do, if it or the emulator is missing."""
    if not uf2:
        raise UserError(f"no MicroPython image: get a .uf2 file (1.25 or later) from {_IMAGES} and give UF2=path")
    if not Path(uf2).is_file():
        raise UserError(f"no file '{uf2}': get a .uf2 file (1.25 or later) from {_IMAGES}")
    if not all(importlib.util.find_spec(package) for package in ("rp2040py", "littlefs")):
        raise UserError("the emulator is not installed; in evencell's folder, run: pip install '.[emulator]'")
    return Path(uf2)
