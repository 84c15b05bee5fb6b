"""A steady scan allocates nothing, so it can never start a garbage collection."""

from pathlib import Path

import pytest

from evencell_host import paths
from evencell_host.sim import Bench
from evencell_host.sim.bench import find_rig
from evencell_host.sim.pack import VirtualPack

SCRIPT = Path(__file__).parent / "on_micropython/locked_heap.py"
QUICK = ("pico_bq76952", "pico_raa489206", "pico_ata6870", "pico_bq2084")


def scan_with_the_heap_locked(board, script=SCRIPT):
    cells = min(find_rig(board).max_cells, 12)
    pack = VirtualPack("nmc", 3000, [60 + 10 * (cell % 2) for cell in range(cells)])
    settings = {"cells": cells, "chemistry": "nmc", "capacity_mah": 3000, "scan_ms": 1000}
    with Bench(board, settings, pack=pack, interpreter="micropython", script=script) as bench:
        bench.run(57)
        return bench.read().decode(), bench.status()


@pytest.mark.parametrize(
    "board", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in paths.board_names()]
)
def test_a_steady_scan_allocates_nothing(board, micropython):
    printed, status = scan_with_the_heap_locked(board)
    assert "allocating: []" in printed
    assert status["charge_on"]
    assert status["faults"] == []


def test_one_float_in_the_scan_would_be_noticed(micropython, tmp_path):
    slip = "from evencell.sample import Sample\nSample.summarise = lambda sample: sample.cells / 3\n"
    (tmp_path / "main.py").write_text(slip + SCRIPT.read_text())
    assert "allocating: ['read']" in scan_with_the_heap_locked("pico_bq76952", tmp_path / "main.py")[0]
