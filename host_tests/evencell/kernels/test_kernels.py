import ast
import os
import platform
import subprocess
from array import array
from pathlib import Path

import pytest

from evencell import kernels
from evencell_host import paths


@pytest.mark.skipif(platform.machine() != "x86_64", reason="desktop MicroPython emits machine code only for x86")
def test_each_viper_kernel_equals_its_plain_twin(micropython):
    environment = os.environ | {"MICROPYPATH": f".frozen:{paths.LIB}:{Path(__file__).parent}"}
    command = [*micropython, "-c", "import twins; print(twins.compare(300))"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert not done.stderr
    tuned, compared, differing = ast.literal_eval(done.stdout)
    assert (tuned, differing) == (True, [])
    assert compared == (paths.LIB / "evencell/kernels/viper.py").read_text().count("@micropython.viper")


def test_without_an_emitter_the_plain_kernels_run():
    assert not kernels.TUNED


def test_the_crcs_give_their_published_check_values():
    assert kernels.crc8(b"123456789", 0, 9, 0) == 0xF4
    assert kernels.crc16_x25(b"123456789", 0, 9) == 0x906E


def test_a_summary_finds_the_lowest_and_highest_cells_and_tells_swapped_cells_apart():
    first, second = array("i", [0] * 6), array("i", [0] * 6)
    kernels.summarise(array("h", [3700, -5, 4100, 3600]), 4, first)
    kernels.summarise(array("h", [3600, -5, 4100, 3700]), 4, second)
    assert list(first[:5]) == list(second[:5]) == [-5, 1, 4100, 2, 11395]
    assert first[5] != second[5]
