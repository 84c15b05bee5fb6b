import os

import pytest

from evencell_host.emulator import find_image
from evencell_host.errors import UserError


@pytest.fixture(scope="session")
def new_pico():
    """Makes an emulated Pico from (board, pack, files)."""
    try:
        image = find_image(os.environ.get("UF2"))
    except UserError as error:
        pytest.skip(str(error))
    from evencell_host.emulator.pico import Pico

    return lambda *arguments: Pico(image, *arguments)
