"""The built-in scenarios in closed loop. Each takes a minute or more."""

from importlib.util import find_spec

import pytest

from evencell_host.scenario import files, runner

pytestmark = pytest.mark.slow


def test_soc_qmax_needs_at_most_half_the_cycles_of_window_in_tis_experiment():
    scenario = files.load("ti_4s2p")
    fast = runner.run(scenario, "soc_qmax").cycles_to(40)
    slow = runner.run(scenario, "window")
    assert 65 <= max(slow.moments[0].cell_mv) - min(slow.moments[0].cell_mv) <= 85
    assert 2 * fast <= (slow.cycles_to(40) or len(slow.rested_full_mv))


def test_a_low_threshold_drives_the_cells_apart_where_soc_qmax_draws_them_together():
    scenario = files.load("ti_low_threshold")
    low, raised, by_charge = (runner.run(scenario, name).end.imbalance_pct for name in ("window", "raised", "soc_qmax"))
    assert low > 5.4 > raised > 4 > by_charge


def test_a_weak_cell_passes_4300_mv_unless_it_is_protected():
    scenario = files.load("chapter_weak_cell")
    assert runner.run(scenario, "lax").peak_mv > 4300
    balanced = runner.run(scenario, "soc_qmax")
    assert balanced.peak_mv < 4260
    assert balanced.end.imbalance_pct < 1


@pytest.mark.skipif(not find_spec("pybamm"), reason="needs the pybamm extra")
@pytest.mark.parametrize("name", ["pybamm_nmc", "pybamm_lfp"])
def test_soc_qmax_levels_cells_that_we_did_not_model(name):
    assert runner.run(files.load(name), "soc_qmax").level
