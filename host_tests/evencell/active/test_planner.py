from array import array

import numpy as np
import pytest
from scipy.optimize import linprog

from evencell.active import planner

SHAPES = ("ring", "chain", "star")


def plan(shape, surplus, gain):
    flows = array("f", [9] * len(surplus))
    gains = (gain, 0.95 * gain) if shape == "ring" else (gain,)
    steps = len(list(getattr(planner, shape)(array("f", surplus), *gains, flows)))
    return np.array(flows, dtype=float), steps


def effects(shape, cells, gain):
    """What a unit drawn by each stage does to each cell: a column per stage giving, then one per stage taking."""
    own = np.eye(cells)
    partner = np.full((cells, cells), 1 / cells) if shape == "star" else np.roll(own, -1, axis=0)
    give, take = gain * partner - own, gain * own - partner
    if shape == "ring":
        give[-1, 0] *= 0.95
        take[:] = 0
    if shape == "chain":
        give[:, 0] = take[:, 0] = 0
    return np.hstack([give, take])


def least_moved(shape, surplus, gain):
    cells = len(surplus)
    equalities = np.hstack([effects(shape, cells, gain), -np.ones((cells, 1))])
    bounds = [(0, None)] * 2 * cells + [(None, None)]
    return linprog([1] * 2 * cells + [0], A_eq=equalities, b_eq=-surplus, bounds=bounds).fun


def packs(cells):
    random = np.random.default_rng(cells)
    one = np.eye(cells)[random.integers(cells)]
    return [300 * one, -300 * one, np.linspace(0, 200, cells), *random.normal(0, 100, (3, cells))]


@pytest.mark.parametrize("gain", [0.75, 0.9, 0.99])
@pytest.mark.parametrize("cells", [2, 3, 6, 16, 48])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_plan_levels_the_cells_and_moves_what_linear_programming_moves(shape, cells, gain):
    for surplus in packs(cells):
        flows, _ = plan(shape, surplus, gain)
        after = surplus + effects(shape, cells, gain) @ np.concatenate([flows.clip(0), (-flows).clip(0)])
        assert np.ptp(after) < 0.001 * np.ptp(surplus)
        assert np.abs(flows).sum() == pytest.approx(least_moved(shape, surplus, gain), rel=0.001)


@pytest.mark.parametrize("shape", SHAPES)
def test_level_cells_need_no_transfer(shape):
    assert plan(shape, [40] * 6, 0.85)[0] == pytest.approx([0] * 6, abs=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_work_is_a_few_passes_over_the_cells(shape):
    assert max(plan(shape, surplus, 0.9)[1] for surplus in packs(96)) <= 12 * 96
