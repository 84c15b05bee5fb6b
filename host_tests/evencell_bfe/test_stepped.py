"""The drivers that spread a scan over several calls, under the whole firmware."""

import pytest

from packs import HandPack, bench_for

BOARDS = [("pico_ata6870", 7, 50), ("pico_ata6870", 96, 50), ("pico_bq2084", 4, 100), ("pico_bq29312", 4, 50)]


@pytest.mark.parametrize("slowest", [False, True])
@pytest.mark.parametrize(("board", "cells", "min_scan_ms"), BOARDS)
def test_a_healthy_pack_runs_with_no_fault(board, cells, min_scan_ms, slowest, interpreter):
    pack = HandPack([4150] * cells, asked_ma=-1000)
    with bench_for(pack, board, interpreter=interpreter, scan_ms=5000 if slowest else min_scan_ms) as bench:
        bench.run(16 if slowest else 2)
        status = bench.status()
        assert (status["faults"], status["charge_on"], status["discharge_on"]) == ([], True, True)
        assert status["current_ma"] == pytest.approx(-1000, abs=40)
        assert (bench.mcu.resets, status["bus_retries"]) == (0, 0)


@pytest.mark.parametrize(("board", "cells"), [row[:2] for row in BOARDS])
def test_a_silent_chip_is_named_within_a_second_and_its_return_is_enough(board, cells):
    with bench_for(HandPack([3700] * cells), board, scan_ms=250) as bench:
        bench.run(1)
        bench.bus_faults.silent = True
        bench.run(1)
        assert "does not answer" in bench.status()["reasons"]["stale_data"]
        bench.bus_faults.silent = False
        bench.run(5)
        status = bench.status()
        assert (status["faults"], status["discharge_on"]) == ([], True)


def test_a_failed_precharge_is_a_fault_until_clear():
    with bench_for(HandPack([3700] * 12), "pico_ata6870", scan_ms=5000, precharge_timeout_ms=4000) as bench:
        bench.chip.load.shorted = True
        bench.run(20)
        assert bench.status()["faults"] == ["precharge_failed"]
        bench.chip.load.shorted = False
        bench.console("clear")
        bench.run(11)
        assert (bench.status()["faults"], bench.chip.discharge_on, bench.mcu.resets) == ([], True, 0)
