from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from evencell_host.sim.interpreters import micropython_command

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Hypothesis also draws on the constants of whichever modules are loaded, which differs from worker to worker.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def measured_cells():
    folder = Path(__file__).parents[2] / "shared" / "cells"
    if not folder.is_dir():
        pytest.skip("the measured cell traces are not in ../shared/cells")
    return folder


@pytest.fixture(scope="session")
def micropython():
    command = micropython_command()
    if command is None:
        pytest.skip("there is no MicroPython for this computer")
    return command


@pytest.fixture(params=["cpython", "micropython"])
def interpreter(request):
    if request.param == "micropython":
        request.getfixturevalue("micropython")
    return request.param
