import statistics
from itertools import pairwise

import numpy as np
import pytest

from evencell_host.sim.pack import Cycle, VirtualPack
from evencell_host.sim.pack.cells import CELL_TYPES


def run(pack, seconds, dt_s=5, balance_ma=None, charge_on=True, discharge_on=True):
    for _ in range(round(seconds / dt_s)):
        pack.step(dt_s, balance_ma or [0] * pack.cells, charge_on, discharge_on)


def drop_mv(soc_pct=50, **options):
    pack = VirtualPack("nca", 3000, [soc_pct], **options)
    rested_mv = pack.true_cell_mv[0]
    pack.discharge(3000)
    run(pack, 0.01, 0.01)
    return rested_mv - pack.true_cell_mv[0]


@pytest.mark.parametrize("chemistry", CELL_TYPES)
@pytest.mark.parametrize("branch", [-1, 0, 1])
def test_rested_voltage_rises_with_charge_and_runs_away_beyond_the_ends(chemistry, branch):
    cell_mv = VirtualPack(chemistry, 3000, range(-3, 115), hysteresis=branch).true_cell_mv
    assert all(low < high for low, high in pairwise(cell_mv))
    assert cell_mv[0] < 2000
    assert cell_mv[-1] > 4600


def test_a_smaller_cell_empties_sooner_but_misses_the_same_charge():
    pack = VirtualPack("nmc", 2000, [100, 100], capacity_scale=[1, 0.8], self_discharge_pct_per_month=0)
    pack.discharge(1000)
    run(pack, 3600)
    assert pack.soc_pct == pytest.approx([50, 37.5])
    assert pack.missing_mah == pytest.approx([1000, 1000])
    assert pack.imbalance_pct == pytest.approx(0, abs=1e-6)


def test_resistance_is_higher_when_cold_near_empty_or_scaled():
    assert drop_mv(temp_c=0) > 2 * drop_mv()
    assert drop_mv(temp_offset_c=-25) == pytest.approx(drop_mv(temp_c=0))
    assert drop_mv(soc_pct=3) > 2 * drop_mv()
    assert drop_mv(resistance_scale=1.5) == pytest.approx(1.5 * drop_mv(), rel=0.001)


def test_a_cell_relaxes_for_minutes_and_settles_on_the_branch_it_came_by():
    pack = VirtualPack("lfp", 2000, [75])
    pack.discharge(2000)
    run(pack, 900)
    pack.rest()
    run(pack, 120)
    early_mv = pack.true_cell_mv[0]
    run(pack, 7200)
    assert pack.true_cell_mv[0] > early_mv + 10
    assert pack.true_cell_mv == pytest.approx(VirtualPack("lfp", 2000, [50], hysteresis=-1).true_cell_mv, abs=0.3)
    assert VirtualPack("lfp", 2000, [50], hysteresis=1).true_cell_mv[0] > pack.true_cell_mv[0] + 20


def test_self_discharge_is_per_cell_and_faster_when_warm():
    pack = VirtualPack("nmc", 2000, [50, 50], self_discharge_pct_per_month=[1, 3])
    run(pack, 30 * 86400, 86400)
    assert pack.soc_pct == pytest.approx([49, 47])
    pack.temp_c = 37
    run(pack, 30 * 86400, 86400)
    assert pack.soc_pct == pytest.approx([47, 41])


def test_milliseconds_and_seconds_give_the_same_result():
    fine, coarse = packs = [VirtualPack("nmc", 3000, [60]) for _ in range(2)]
    for pack, dt_s in zip(packs, (0.001, 5), strict=True):
        pack.discharge(6000)
        run(pack, 20, dt_s, [-50])
    assert fine.true_cell_mv == pytest.approx(coarse.true_cell_mv, abs=0.05)
    assert fine.soc_pct == pytest.approx(coarse.soc_pct)


@pytest.mark.parametrize("chemistry", CELL_TYPES)
def test_the_charger_holds_its_voltage_and_tapers_to_a_full_cell(chemistry):
    pack = VirtualPack(chemistry, 3000, [80, 80])
    pack.charge(3000)
    steps = []
    for _ in range(1500):
        run(pack, 5)
        steps.append((pack.true_current_ma, pack.true_cell_mv[0]))
    assert steps[0][0] == 3000
    assert steps[-1][0] < 30
    assert max(mv for _, mv in steps) == pytest.approx(CELL_TYPES[chemistry].charger_mv, abs=4)
    assert pack.soc_pct[0] == pytest.approx(100, abs=1)


def test_the_charger_sees_only_the_sum_so_a_leading_cell_goes_over():
    pack = VirtualPack("nmc", 3000, [90, 80, 80, 80])
    pack.charge(1500)
    run(pack, 7200)
    assert pack.true_cell_mv[0] > 4300


def test_each_switch_stops_only_its_own_direction():
    pack = VirtualPack("nmc", 3000, [50])
    currents_ma = []
    for connect in (pack.charge, pack.discharge):
        connect(1000)
        for switches in ((True, False), (False, True)):
            pack.step(1, [0], *switches)
            currents_ma.append(pack.true_current_ma)
    assert currents_ma == [1000, 0, 0, -1000]


def test_moving_charge_loses_only_the_energy_that_does_not_arrive():
    pack = VirtualPack("lfp", 10_000, [50, 50], self_discharge_pct_per_month=0)
    run(pack, 3600, balance_ma=[-100, 80])
    assert pack.soc_pct == pytest.approx([49, 50.8])
    assert (pack.bled_mah, pack.fed_mah) == (pytest.approx([100, 0]), pytest.approx([0, 80]))
    assert pack.balance_loss_mwh == pytest.approx(20 * 3.3, rel=0.02)


def test_sensors_add_offset_and_seeded_noise_to_the_truth():
    def readings(seed):
        pack = VirtualPack("lfp", 3000, [50], offset_mv=2, noise_mv=1, current_offset_ma=30, seed=seed)
        return [(run(pack, 5), pack.cell_mv[0] - pack.true_cell_mv[0], pack.current_ma) for _ in range(1000)]

    _, errors_mv, currents_ma = zip(*readings(1), strict=True)
    assert statistics.mean(errors_mv) == pytest.approx(2, abs=0.1)
    assert statistics.stdev(errors_mv) == pytest.approx(1, abs=0.1)
    assert statistics.mean(currents_ma) == pytest.approx(30, abs=0.1)
    assert readings(1) == readings(1) != readings(2)


def test_a_cycle_charges_rests_discharges_and_rests():
    pack = VirtualPack("nmc", 3000, [50, 52])
    pack.cycle(Cycle(3000, 3000, rest_full_s=600, rest_empty_s=600, empty_pct=20))
    soc_at = {}
    while pack.duty.charges < 2:
        run(pack, 5)
        soc_at[pack.duty.phase] = min(pack.soc_pct)
    assert list(soc_at) == ["charge", "rest_full", "discharge", "rest_empty"]
    assert soc_at["rest_full"] > 97
    assert soc_at["rest_empty"] == pytest.approx(20, abs=0.2)
    assert pack.discharge_s == pytest.approx(0.785 * 3600, rel=0.02)


@pytest.mark.parametrize(("start", "then"), [("charge", "rest_full"), ("discharge", "rest_empty")])
def test_a_cycle_waits_briefly_for_an_open_switch_then_moves_on(start, then):
    pack = VirtualPack("nmc", 3000, [50])
    pack.cycle(Cycle(3000, 3000, start=start))
    run(pack, 20, charge_on=False, discharge_on=False)
    assert pack.duty.phase == start
    run(pack, 20, charge_on=False, discharge_on=False)
    assert pack.duty.phase == then


def test_a_list_of_the_wrong_length_is_named():
    with pytest.raises(ValueError, match="resistance_scale has 2 values for 3 cells"):
        VirtualPack("nmc", 3000, [50] * 3, resistance_scale=[1, 1])


@pytest.mark.parametrize(
    ("trace", "capacity_mah"),
    [
        ("nca_pan18650pf_la92_25c", 2900),
        ("lfp_a123_udds_25c", 2073),
        ("lmo_leaf_hppc_25c", 30504),
        ("lco_cs2_35_ageing_cycle005", 1150),
    ],
)
def test_the_model_is_within_25_mv_rms_of_a_measured_cell_above_a_fifth_full(measured_cells, trace, capacity_mah):
    rows = np.loadtxt(measured_cells / f"{trace}.csv", delimiter=",", skiprows=1).tolist()
    pack = VirtualPack(trace[:3], capacity_mah, [100])
    errors_mv = []
    for time_s, current_ma, cell_mv, temp_c, soc_pct in rows:
        pack.temp_c = temp_c
        pack.step(time_s - pack.time_s, [current_ma], True, True)
        if soc_pct > 20:
            errors_mv.append(pack.true_cell_mv[0] - cell_mv)
    assert np.sqrt(np.mean(np.square(errors_mv))) < 25
