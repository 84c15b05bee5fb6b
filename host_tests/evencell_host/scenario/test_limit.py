from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from evencell.circuit import BleedCircuit
from evencell.settings import Settings
from evencell_host.scenario.limit import Bleeders, least_time, physical_limit, surplus_mah
from evencell_host.sim.pack import Cycle, VirtualPack

INTERNAL = BleedCircuit(input_ohm=40, switch_ohm=25, die_c_per_w=47)


def bleeders(circuit=INTERNAL, duty=1.0, **chosen):
    return Bleeders(circuit, duty, Settings({"cells": 4, "chemistry": "lfp", "capacity_mah": 1000, **chosen}))


def plateau_pack(soc_pct):
    return VirtualPack("lfp", 1000, soc_pct, self_discharge_pct_per_month=0)


def hours_to_bleed(mah, duty=1.0):
    return mah / (3305 / 65 * duty)


@settings(max_examples=60, deadline=None)
@given(st.lists(st.integers(0, 100), min_size=1, max_size=8), st.integers(1, 8), st.booleans())
def test_no_mix_of_allowed_patterns_is_faster_or_slower_than_the_formula(alone, count, neighbours):
    patterns = [
        pattern
        for pattern in product((0, 1), repeat=len(alone))
        if sum(pattern) <= count and (neighbours or (1, 1) not in pairwise(pattern))
    ]
    best = linprog(np.ones(len(patterns)), A_eq=np.transpose(patterns), b_eq=alone)
    assert least_time(alone, count, neighbours) == pytest.approx(best.fun, abs=1e-6)


@pytest.mark.parametrize(
    ("soc_pct", "rules", "hours"),
    [
        ([56, 50, 56, 50], bleeders(), hours_to_bleed(50)),
        ([56, 50, 56, 50], bleeders(duty=0.8), hours_to_bleed(50, 0.8)),
        ([56, 54, 50, 50], bleeders(), hours_to_bleed(80)),
        ([56, 54, 50, 50], bleeders(BleedCircuit(load_ohm=65, neighbours=True)), hours_to_bleed(50)),
        ([56, 50, 56, 50], bleeders(max_bleeding=1), hours_to_bleed(100)),
        ([56, 50, 56, 50], bleeders(balance_die_mw=65), hours_to_bleed(100)),
        ([56, 50, 56, 50], bleeders(balance_die_hot_c=28), hours_to_bleed(100)),
        ([50.9, 50, 50, 50], bleeders(), 0),
    ],
    ids=["apart", "duty", "neighbours wait", "neighbours together", "count", "die power", "die heat", "level"],
)
def test_the_limit_obeys_each_rule_of_the_circuit(soc_pct, rules, hours):
    limit = physical_limit(plateau_pack(soc_pct), rules, 36_000)
    assert limit.level_s / 3600 == pytest.approx(hours, rel=0.015)
    assert limit.bled_mah[-1] == pytest.approx(limit.needed_mah, rel=0.001)
    assert limit.imbalance_pct[-1] <= 1.002


@pytest.mark.parametrize("rules", [bleeders(balance_floor_mv=3350), bleeders(balance_hot_c=20)])
def test_a_pack_that_may_not_bleed_has_no_limit(rules):
    limit = physical_limit(plateau_pack([56, 50]), rules, 36_000)
    assert (limit.level_s, limit.bled_mah[-1]) == (None, 0)


def test_time_under_load_neither_bleeds_nor_counts():
    pack = plateau_pack([86, 80])
    pack.cycle(Cycle(500, 500, rest_empty_s=36_000, empty_pct=50, start="discharge"))
    limit = physical_limit(pack, bleeders(), 36_000)
    assert limit.level_s / 3600 == pytest.approx(hours_to_bleed(50), rel=0.015)
    assert limit.time_s[-1] - limit.level_s == pytest.approx(0.6 * 3600, rel=0.01)


def test_no_plan_that_foresees_the_floor_is_two_percent_faster():
    rules = bleeders(chemistry="nmc", capacity_mah=2000, max_bleeding=2, balance_floor_mv=3450)
    pack = VirtualPack("nmc", 2000, [52, 47, 55, 54, 45, 50], self_discharge_pct_per_month=0)
    pack.cycle(Cycle(1000, 1000, start="discharge"))
    needed_mah, step, offered_ma = surplus_mah(pack), pack.step, []

    def recording_step(*arguments):
        if pack.duty.phase != "discharge":
            offered_ma.append([rules.mean_ma(mv, 25) for mv in pack.true_cell_mv])
        step(*arguments)

    pack.step = recording_step
    level_h = physical_limit(pack, rules, 360_000).level_s / 3600
    assert 0.05 < np.mean(np.equal(offered_ma, 0)) < 0.5

    def possible_within(share):
        slots = np.array_split(offered_ma[: round(share * len(offered_ma))], 100)
        slot_mah = np.array([slot.sum(axis=0) * level_h / len(offered_ma) for slot in slots])
        in_a_slot = np.vstack([np.eye(6)[:-1] + np.eye(6)[1:], np.ones(6) / 2])
        rows = np.vstack([np.kron(np.eye(100), in_a_slot), -np.hstack([np.diag(mah) for mah in slot_mah])])
        most = np.concatenate([np.ones(600), -0.999 * np.array(needed_mah)])
        return linprog(np.zeros(600), A_ub=rows, b_ub=most).success

    assert possible_within(1)
    assert not possible_within(0.98)
