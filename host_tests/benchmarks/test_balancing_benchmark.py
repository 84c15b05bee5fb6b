import math
import runpy
from argparse import Namespace
from pathlib import Path

import pytest

from evencell_host.scenario import files
from evencell_host.scenario.figures import Moment, Run
from evencell_host.scenario.limit import Limit
from evencell_host.sim.pack import VirtualPack

benchmark = Namespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "balancing.py")))


def test_a_pack_that_would_level_within_two_cycles_is_made_larger():
    options = Namespace(model="circuit", current_offset_ma=0, set=[], board="pico_bq76952")
    scenario, limit = benchmark.random_case(
        options, {"chemistry": "nmc", "capacity_mah": 1000, "soc_pct": [50, 60, 50]}
    )
    assert scenario.pack.capacity_mah > 4000
    assert 8 <= limit.level_s / 3600 < 9


@pytest.mark.parametrize(("bleed_ma", "time_ratio", "charge_ratio"), [(11, 2, 1.1), (2, math.inf, 0.4)])
def test_a_run_is_scored_against_the_limit(bleed_ma, time_ratio, charge_ratio):
    pack = VirtualPack("nmc", 1000, [50, 53], self_discharge_pct_per_month=0)
    run = Run("test", 1000, [Moment.of(pack, [])])
    for _ in range(4):
        pack.step(3600, [0, -bleed_ma if pack.imbalance_pct > 1 else 0], True, True)
        run.moments.append(Moment.of(pack, []))
    score = benchmark.against_limit(run, Limit(needed_mah=20, level_s=3600))
    assert (score["time / limit"], score["bled / needed in the end"]) == pytest.approx((time_ratio, charge_ratio))


def test_a_saved_case_is_a_scenario_and_the_level_one_starts_level(tmp_path, capsys):
    benchmark.main(["level", "--chemistry", "lfp", "--hours", "0.1", "--save", str(tmp_path)])
    assert "lfp-level" in capsys.readouterr().out
    pack = files.load(str(tmp_path / "lfp-level.toml")).build_pack()
    assert pack.imbalance_pct < 1e-6 < 1 < max(pack.soc_pct) - min(pack.soc_pct)
