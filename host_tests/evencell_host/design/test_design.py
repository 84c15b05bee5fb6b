"""The worked figures are from TI's notes on cell balancing with the BQ769x2 and with the bq208x."""

import math
import re

import pytest

from evencell.circuit import BleedCircuit
from evencell_host.cli import main
from evencell_host.sim import Bench
from evencell_host.sim.pack import VirtualPack

BQ208X = "internal --chip bq208x --cell-mv 3900 --capacity-mah 2000 --cells 4 --hours-per-cycle 2"


@pytest.fixture
def design(capsys):
    def design(arguments):
        assert main(["design", *arguments.split()]) == 0
        return capsys.readouterr().out

    return design


def number(report, before, after=""):
    return float(re.search(rf"{before}\s*(-?[\d.]+) ?{after}", report)[1])


def test_a_bq769x2_with_20_ohm_inputs_bleeds_65_ma(design):
    assert round(number(design("internal --input-ohm 20 --cell-mv 4200"), "\ncurrent")) == 65


def test_five_cells_warm_the_die_by_33_c_when_their_power_is_rounded_as_ti_does(design):
    report = design("internal --bleeding 5")
    cell_w = number(report, "die power") / 1000
    assert round(cell_w, 1) == 0.1
    assert number(report, "die rise") * 0.1 / cell_w == pytest.approx(33, abs=0.2)


def test_a_bjt_with_a_50_ohm_load_bleeds_102_ma(design):
    report = design("bjt --cell-mv 4000 --input-ohm 100 --base-ohm 240 --load-ohm 50")
    assert "102 mA at 4000 mV: 80 in the load, 22.3 in the chip" in report


def test_eight_bleeding_cells_make_the_top_cell_read_5_6_mv_low(design):
    assert number(design("internal --bleeding 8"), "reads") == 5.6


def test_a_bq208x_bleeds_5_57_ma_which_is_0_55_pct_a_cycle(design):
    report = design(BQ208X)
    assert number(report, "\ncurrent") == 5.57
    assert number(report, "at", "% a cycle") == pytest.approx(0.55, abs=0.01)


def test_one_low_cell_takes_longer_because_all_the_others_share_the_turns(design):
    report = design("internal --cells 16 --bleeding 5")
    assert number(report, "one cell low") == pytest.approx(3 * number(report, "one cell high"), rel=0.01)


def test_a_few_milliamps_keep_up_with_a_small_cell_but_not_with_a_large_one(design):
    assert "keeps up" in design(BQ208X)
    assert "DOES NOT keep up" in design(f"{BQ208X} --capacity-mah 100000")


@pytest.mark.parametrize(("kind", "sign"), [("nfet", 1), ("pfet", -1)])
def test_a_fet_is_driven_by_the_drop_across_one_input_resistor(design, kind, sign):
    assert number(design(kind), "gate drive") == round(sign * 4200 * 100 / 225)


def test_a_wanted_current_gets_the_next_standard_resistor(design):
    assert number(design("nfet --current-ma 200"), "load resistor") == 24  # 18.7 mA flow in the chip; 23.2 ohm is exact
    assert number(design("internal --current-ma 50"), "input resistors") == 30


def test_a_470_uh_toroid_at_3_khz_moves_the_280_ma_that_atmel_measured(design):
    assert number(design("inductor --cell-mv 4000"), "\ncurrent") == pytest.approx(280, rel=0.06)


def test_inductors_that_take_turns_are_slower(design):
    assert number(design("inductor --stages 1"), "one cell high") > 2 * number(design("inductor"), "one cell high")


def test_a_capacitor_between_two_cells_levels_them_exponentially(design):
    report = design("capacitor --cells 2 --capacity-mah 3000 --imbalance-pct 5 --mv-per-pct 14")
    start_ma = number(report, "\ncurrent")
    assert start_ma == pytest.approx(18, rel=0.12)  # as Atmel measured at 70 mV
    assert number(report, "one cell high") == pytest.approx(150 / (2 * start_ma) * math.log(5), rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ("internal --input-ohm 5", "over its limit of 100 mA"),
        ("internal --bleeding 8", "lets 7 cells bleed at once"),
        ("internal --ambient-c 60", "lets 0 cells"),
        ("nfet --threshold-mv 2000", "does not pass the FET's threshold"),
        ("bjt --load-ohm 10", "does not saturate"),
        ("inductor --hz 1000", "over its rating"),
        ("capacitor --mv-per-pct 0.5", "too little to tell"),
    ],
)
def test_a_circuit_that_would_not_work_gets_a_warning(design, arguments, warning):
    assert "WARNING" not in design(arguments.split()[0])
    assert re.search(f"WARNING.*{warning}", design(arguments))


@pytest.mark.parametrize("kind", ["internal", "nfet", "pfet", "bjt", "nfet --chip ata6870"])
def test_the_line_for_the_board_file_gives_the_current_that_was_shown(design, kind):
    report = design(kind)
    circuit = eval(report.partition("circuit = ")[2], {"BleedCircuit": BleedCircuit})
    assert circuit.current_ma(4200) == pytest.approx(number(report, "\ncurrent"), abs=0.5)


def test_the_default_design_is_what_the_firmware_reckons_with_on_pico_bq76952(design):
    settings = {"cells": 4, "chemistry": "nmc", "capacity_mah": 3000}
    with Bench("pico_bq76952", settings, pack=VirtualPack("nmc", 3000, [50] * 4)) as bench:
        bench.run(30)
        mean_ma = bench.firmware().balancer.limiter.mean_ma(4200)
    assert number(design("internal"), "mean of") == pytest.approx(mean_ma, abs=0.05)


@pytest.mark.parametrize("arguments", ["--input-ohm 0", "--cell-mv 4.2", "--cell-mv nan", "--cells 2.5"])
def test_an_impossible_value_is_refused_with_its_range(capsys, arguments):
    with pytest.raises(SystemExit):
        main(["design", "internal", *arguments.split()])
    assert re.search("needs a (whole )?number from", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("internal --chip ata6870", "only drive the gates"),
        ("nfet --current-ma 5", "too little"),
        ("nfet --current-ma 100 --load-ohm 47", "not both"),
    ],
)
def test_a_circuit_that_cannot_be_built_is_refused(capsys, arguments, cause):
    assert main(["design", *arguments.split()]) == 1
    assert cause in capsys.readouterr().err
