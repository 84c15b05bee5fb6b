import tomllib

import numpy as np
import pytest

from evencell.chemistry import parse_ocv_table
from evencell_host.cli import main
from evencell_host.errors import UserError
from evencell_host.files.trace import Trace
from evencell_host.ocv_fit import fit_ocv
from evencell_host.sim import Bench
from evencell_host.sim.pack import VirtualPack
from evencell_host.sim.pack.cells import CELL_TYPES


@pytest.fixture
def record(tmp_path):
    def record(chemistry, *legs, hours=20, offset_ma=0, name="slow.csv"):
        """A 2000 mAh cell taken from each SOC to the next, with a rest after each."""
        pack = VirtualPack(chemistry, 2000, legs[:1], current_offset_ma=offset_ma)
        lines = ["time_s,current_ma,cell1_mv"]

        def step():
            pack.step(hours * 6, [0], True, True)
            lines.append(f"{pack.time_s},{pack.current_ma:.0f},{pack.cell_mv[0]:.0f}")

        step()
        for target_pct in legs[1:]:
            sign = np.sign(target_pct - pack.soc_pct[0])
            pack.charge(2000 / hours, 4500) if sign > 0 else pack.discharge(2000 / hours)
            while sign * (target_pct - pack.soc_pct[0]) > 0.05:
                step()
            pack.rest()
            for _ in range(10):
                step()
        (tmp_path / name).write_text("\n".join(lines))
        return Trace(tmp_path / name)

    return record


def error_mv(fit, chemistry):
    truth, soc_pct = CELL_TYPES[chemistry].ocv_mv, np.arange(10, 96)
    table_mv = np.interp(soc_pct, *zip(*parse_ocv_table(fit.table), strict=True))
    return np.abs(table_mv - np.interp(soc_pct, list(truth), list(truth.values()))).max()


@pytest.mark.parametrize("chemistry", CELL_TYPES)
def test_the_mean_of_a_slow_charge_and_discharge_is_the_open_circuit_voltage(record, chemistry):
    fit = fit_ocv([record(chemistry, 100, 0, 100)])
    assert error_mv(fit, chemistry) < 6
    assert fit.rms_mv < 3
    assert len(f"stage ocv_table {fit.table}") <= 256


def test_two_files_in_either_order_and_a_current_offset_make_no_difference(record):
    charge, discharge = record("nca", 0, 100, offset_ma=-4), record("nca", 100, 0, offset_ma=-4, name="down.csv")
    fit = fit_ocv([charge, discharge])
    assert fit.table == fit_ocv([discharge, charge]).table
    assert error_mv(fit, "nca") < 6


def test_a_fast_cycle_beside_the_slow_one_is_passed_over(record):
    fast, slow = record("nmc", 100, 0, 100, hours=1, name="fast.csv"), record("nmc", 100, 0, 100)
    assert fit_ocv([fast, slow]).table == fit_ocv([slow]).table


def test_the_points_gather_at_the_knees(record):
    soc_pct = [pct for pct, _ in parse_ocv_table(fit_ocv([record("lfp", 100, 0, 100)], points=12).table)]
    assert len(soc_pct) == 12
    assert sum(pct <= 12 or pct >= 92 for pct in soc_pct) >= 7


@pytest.mark.parametrize(
    ("chemistry", "legs", "hours", "reason"),
    [
        ("nmc", (100, 0, 100), 2, "too fast: 0.5C"),
        ("nmc", (100, 0), 20, "there is no charge"),
        ("nmc", (100, 30, 100), 20, "discharge .* is partial: it stops at"),
        ("nmc", (100, 0, 70), 20, " charge .* is partial: it stops at"),
        ("nmc", (70, 0, 100), 20, "is not full"),
        ("lfp", (100, 30, 100), 20, "is partial: it stops at"),
        ("lfp", (60, 0, 100), 20, "is partial: it moves"),
    ],
)
def test_a_fast_or_partial_trace_is_refused_with_the_reason(record, chemistry, legs, hours, reason):
    with pytest.raises(UserError, match=reason):
        fit_ocv([record(chemistry, *legs, hours=hours)])


def test_what_is_printed_is_toml_that_the_firmware_takes(record, capsys):
    assert main(["ocv", str(record("lfp", 100, 0, 100).path)]) == 0
    table = tomllib.loads(capsys.readouterr().out)["ocv_table"]
    settings = {"cells": 4, "chemistry": "lfp", "capacity_mah": 2000}
    with Bench(settings=settings, pack=VirtualPack("lfp", 2000, [50] * 4)) as bench:
        assert "error" not in bench.console(f"set ocv_table {table}")
        assert table in bench.console("get ocv_table")


@pytest.mark.parametrize(("files", "half_mv"), [("nca_*slow*", 3685), ("lfp_*slow*_25c.csv", 3308)])
def test_measured_cells_fit_within_two_millivolts(measured_cells, files, half_mv):
    fit = fit_ocv([Trace(path) for path in measured_cells.glob(files)])
    assert fit.rms_mv < 2
    assert np.interp(50, *zip(*parse_ocv_table(fit.table), strict=True)) == pytest.approx(half_mv, abs=5)
