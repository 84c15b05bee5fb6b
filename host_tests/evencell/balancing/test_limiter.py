from array import array
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from evencell.balancing.limiter import Limiter
from evencell.circuit import BleedCircuit
from packs import sample_of, settings_for

INTERNAL = BleedCircuit(input_ohm=40, switch_ohm=25, die_c_per_w=66)
EXTERNAL = BleedCircuit(load_ohm=47, neighbours=True)
surpluses = st.lists(st.integers(0, 200), min_size=4, max_size=16)


def select(limiter, excess, sample=None):
    chosen = bytearray(len(excess))
    list(limiter.select(sample or sample_of([4000] * len(excess)), array("f", excess), chosen))
    return [cell for cell, flag in enumerate(chosen) if flag]


def limiter_for(cells, circuit=INTERNAL, **settings):
    return Limiter(settings_for(cells, **settings), circuit, cells)


@given(surpluses, st.integers(1, 6))
def test_only_wanted_cells_bleed_never_neighbours_and_never_too_many(excess, max_bleeding):
    limiter = limiter_for(len(excess), max_bleeding=max_bleeding)
    for _ in range(10):
        chosen = select(limiter, excess)
        assert bool(chosen) == any(excess)
        assert len(chosen) <= max_bleeding
        assert all(excess[cell] for cell in chosen)
        assert all(above - below > 1 for below, above in pairwise(chosen))


@given(surpluses, st.integers(1, 6))
def test_whoever_waits_gets_a_turn(excess, max_bleeding):
    limiter = limiter_for(len(excess), max_bleeding=max_bleeding)
    served = {cell for _ in range(200) for cell in select(limiter, excess)}
    assert served == {cell for cell, amount in enumerate(excess) if amount}


@given(surpluses, st.integers(1, 6))
def test_the_pack_finishes_about_as_soon_as_any_schedule_could(excess, max_bleeding):
    least = max(max(map(sum, pairwise(excess))), sum(excess) / max_bleeding)
    limiter, intervals = limiter_for(len(excess), max_bleeding=max_bleeding), 0
    while any(excess):
        for cell in select(limiter, excess):
            excess[cell] -= 1
        intervals += 1
    assert intervals <= 1.03 * least + 2


def test_neighbours_bleed_together_where_the_circuit_allows_it():
    assert select(limiter_for(4, EXTERNAL), [5, 5, 5, 0]) == [0, 1, 2]


def test_the_die_power_limit_counts_a_tenth_of_a_watt_a_cell():
    assert limiter_for(16, max_bleeding=8, balance_die_mw=320).slots(sample_of([4200] * 16)) == 3


def test_fewer_cells_bleed_in_a_warm_pack():
    limiter = limiter_for(16, max_bleeding=8)
    assert limiter.slots(sample_of([4200] * 16, hottest_c=25)) == 6
    assert limiter.slots(sample_of([4200] * 16, hottest_c=49)) == 3


def test_a_cell_under_the_floor_is_passed_over():
    assert select(limiter_for(4), [9, 0, 9, 0], sample_of([3299, 3200, 3300, 3200])) == [2]


@pytest.mark.parametrize(
    ("fields", "setting"),
    [
        ({"hottest_c": 51}, "balance_hot_c"),
        ({"coldest_c": -11}, "balance_cold_c"),
        ({"die_c": 71}, "balance_die_hot_c"),
        ({"current_ma": -500}, "balance_in_discharge"),
    ],
)
def test_heat_cold_and_discharge_stop_the_bleeding_and_say_so(fields, setting):
    limiter, sample = limiter_for(4), sample_of([4000] * 4, **fields)
    assert limiter.obstacle(sample, bytearray(4), asked=False) == setting
    assert str(abs(*fields.values())) in limiter.explain(setting, sample)


def test_cells_bleed_in_discharge_when_asked():
    sample = sample_of([4000] * 4, current_ma=-500)
    assert not limiter_for(4, balance_in_discharge="on").obstacle(sample, bytearray(4), asked=False)
    assert not limiter_for(4).obstacle(sample, bytearray(4), asked=True)
