import random

import pytest

from bare_raa489206 import BareRaa

CB_EN, AUTO_CB, EXTERNAL, TRIGGER, IEOC_EN, CB_MASK, CB_EOC, CB_CHRG = (0x80 >> bit for bit in range(8))
BATT_FULL, VEOC = 0x80, 0x10
ON, OFF, ONLY_CHARGE, ONLY_DISCHARGE = (True, True), (False, False), (True, False), (False, True)
TIMERS = {0x28: 0x40, 0x29: 0x10}  # on for 256 ms, off for 64
BLEED_MA = 4000 / 68


def manual(inputs, balance_op=CB_EN | EXTERNAL, cells=4, **variant):
    chip = BareRaa([4000] * cells, **variant).configure(TIMERS)
    chip.write(0x26, *inputs.to_bytes(2))
    chip.write(0x25, balance_op | TRIGGER)
    return chip


def test_one_trigger_gives_one_cycle():
    chip = manual(0x8001)
    assert chip.board.bleeding() == [0, 3]
    assert chip.run(5) == pytest.approx([-BLEED_MA * 0.256 / 5, 0, 0, -BLEED_MA * 0.256 / 5])
    assert not any(chip.run(5))


def test_the_mask_bleeds_odd_inputs_then_even_ones_and_busy_covers_the_rest_after():
    chip = manual(0xC003, CB_EN | EXTERNAL | CB_MASK)
    for seconds, cells, busy in ((0.255, [0, 2], 4), (0.001, [1, 3], 4), (0.256, [], 4), (0.064, [], 0)):
        chip.run(seconds)
        assert (chip.board.bleeding(), chip.read(0x01) & 4) == (cells, busy)
    assert not chip.board.misuse


def test_neighbours_across_the_gap_of_13_cells_bleed_together_despite_the_mask():
    chip = manual(0x0440, CB_EN | EXTERNAL | CB_MASK, cells=13)
    assert chip.board.bleeding() == [6, 7]
    assert "neighbours bled at once" in chip.board.misuse


@pytest.mark.parametrize("balance_op", [EXTERNAL, CB_EN, CB_EN | EXTERNAL | CB_CHRG])
def test_nothing_bleeds_when_disabled_or_set_for_the_wrong_circuit_or_for_charge_at_rest(balance_op):
    assert not any(manual(0x0001, balance_op).run(1))


def test_a_scan_triggered_in_a_cycle_is_lost_and_clearing_cb_en_ends_the_cycle():
    chip = manual(0x0001)
    chip.scan()
    assert chip.read(0x30, 2) == 0
    chip.write(0x25, EXTERNAL)
    chip.scan()
    assert (chip.board.bleeding(), chip.read(0x30)) == ([], 0xD4)


def test_internal_balancing_draws_8_ma():
    assert manual(0x0001, CB_EN, external_ohm=None).run(0.2)[0] == pytest.approx(-8)


def test_stuck_and_dead_bleeders():
    chip = manual(0x0001)
    chip.harness.dead_bleeders, chip.harness.stuck_bleeders = {0}, {2}
    assert chip.run(0.2) == pytest.approx([0, 0, -BLEED_MA, 0])


class Charge(BareRaa):
    """CBMIN 3596, VEOC 4142, CBMAX 4255 and a minimum delta of 28 mV; IEOC 269 mA."""

    def __init__(self, mode, cpwr=0):
        super().__init__([3500] * 4)
        levels = {0x2A: 0x05, 0x2B: 0xE1, 0x2C: 0xBF, 0x2D: 0xDB, 0x10: 0x01, 0x0E: 0xB4 | cpwr << 3}
        self.configure(TIMERS | levels | {0x25: CB_EN | AUTO_CB | EXTERNAL | mode, 0x01: 0x01})

    def reach(self, low_mv, high_mv, current_ma):
        """With cell 2 high: whether it bleeds, the FETs, and the end-of-charge flags."""
        self.pack.cell_mv[:] = low_mv, high_mv, low_mv, low_mv
        self.pack.current_ma = current_ma
        self.run(1, dt_s=0.1)
        first, second, *others = self.run(1, dt_s=0.1)
        assert not first
        assert not any(others)
        flags = self.read(0x66) & (BATT_FULL | VEOC)
        assert bool(flags & BATT_FULL) != bool(self.read(0x25) & AUTO_CB)
        return second < 0, self.fets(), flags


both_wirings = pytest.mark.parametrize(("cpwr", "cut"), [(0, OFF), (1, ONLY_DISCHARGE)])
both_wirings_with_cv = pytest.mark.parametrize(("cpwr", "in_cv"), [(0, ON), (1, ONLY_CHARGE)])


@both_wirings
def test_constant_current_balancing_up_to_veoc(cpwr, cut):
    charge = Charge(CB_CHRG, cpwr)
    assert charge.reach(3500, 3590, 2000) == (False, ON, 0)
    assert charge.reach(3700, 3725, 2000) == (False, ON, 0)
    assert charge.reach(3700, 3730, 0) == (False, ON, 0)
    assert charge.reach(3700, 3730, 2000) == (True, ON, 0)
    assert (charge.read(0x26, 2), charge.read(0x66)) == (0x0002, 0x01)
    assert charge.reach(4100, 4143, 2000) == (False, cut, VEOC | BATT_FULL)


@both_wirings
def test_constant_current_balancing_from_just_under_veoc_until_well_under_it(cpwr, cut):
    charge = Charge(CB_CHRG | CB_EOC, cpwr)
    assert charge.reach(4000, 4075, 2000) == (False, ON, 0)
    assert charge.reach(4000, 4090, 2000) == (True, ON, 0)
    assert charge.reach(4000, 4143, 2000) == (True, cut, VEOC)
    assert charge.reach(4000, 4055, 0) == (True, cut, VEOC)
    assert charge.reach(4000, 4045, 0) == (False, cut, VEOC | BATT_FULL)


@both_wirings
def test_constant_current_balancing_only_after_veoc(cpwr, cut):
    charge = Charge(CB_EOC, cpwr)
    assert charge.reach(4000, 4140, 2000) == (False, ON, 0)
    assert charge.reach(4000, 4160, 2000) == (True, cut, VEOC)
    assert charge.reach(4000, 4145, 0) == (True, cut, VEOC)
    assert charge.reach(4000, 4140, 0) == (False, cut, VEOC | BATT_FULL)


@both_wirings_with_cv
def test_constant_voltage_balancing_up_to_veoc(cpwr, in_cv):
    charge = Charge(CB_CHRG | IEOC_EN, cpwr)
    assert charge.reach(3700, 3730, 200) == (True, ON, 0)
    assert charge.reach(4100, 4143, 2000) == (False, in_cv, VEOC)
    assert charge.reach(4100, 4143, 260) == (False, OFF, VEOC | BATT_FULL)


@both_wirings_with_cv
def test_constant_voltage_balancing_through_the_whole_charge(cpwr, in_cv):
    charge = Charge(CB_CHRG | IEOC_EN | CB_EOC, cpwr)
    assert charge.reach(3700, 3730, 2000) == (True, ON, 0)
    assert charge.reach(4100, 4143, 2000) == (True, in_cv, VEOC)
    assert charge.reach(4100, 4260, 2000) == (False, in_cv, VEOC)
    assert charge.reach(4100, 4140, 280) == (True, in_cv, VEOC)
    assert charge.reach(4100, 4140, 260) == (False, OFF, VEOC | BATT_FULL)


@both_wirings_with_cv
def test_constant_voltage_balancing_only_above_veoc(cpwr, in_cv):
    charge = Charge(IEOC_EN | CB_EOC, cpwr)
    assert charge.reach(4100, 4140, 2000) == (False, ON, 0)
    assert charge.reach(4100, 4143, 2000) == (True, in_cv, VEOC)
    assert charge.reach(4100, 4140, 1000) == (False, in_cv, VEOC)
    assert charge.reach(4100, 4143, 260) == (False, OFF, VEOC | BATT_FULL)


@pytest.mark.parametrize(("cell_op", "after"), [(0x82, (True, ON, 0)), (0x80, (False, OFF, VEOC | BATT_FULL))])
def test_rearming_needs_the_flags_cleared(cell_op, after):
    charge = Charge(CB_CHRG)
    charge.reach(4100, 4143, 2000)
    charge.reach(3700, 3730, 0)
    for address, value in ((0x02, cell_op), (0x25, CB_EN | AUTO_CB | EXTERNAL | CB_CHRG), (0x24, 0xDF)):
        charge.write(address, value)
    assert charge.reach(3700, 3730, 2000) == after


@pytest.mark.parametrize("dt_s", [0.01, 0.5, 5])
def test_automatic_cycles_take_the_same_charge_with_any_step(dt_s):
    charge = Charge(CB_CHRG | CB_MASK)
    charge.reach(3900, 4000, 2000)
    period_ms = 3.6 + 2 * 256 + 64 + 256
    assert charge.run(60, dt_s)[1] == pytest.approx(-BLEED_MA * 256 / period_ms, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_no_writes_make_the_model_fail_or_a_cell_bleed_more_than_its_load_takes(seed):
    rng = random.Random(seed)
    bled = False
    for _ in range(50):
        charge = Charge(rng.getrandbits(4))
        charge.pack.cell_mv[:] = 3900, 4000, 3950, 4000
        for _ in range(40):
            address = rng.choice([0x01, 0x25, rng.randrange(0x02, 0x6A)])
            charge.write(address, rng.getrandbits(7 if address == 0x01 else 8))
            charge.pack.current_ma = rng.gauss(1000, 2000)
            balance_ma = charge.run(rng.choice([0.001, 0.1, 5]))
            assert all(-BLEED_MA <= current_ma <= 0 for current_ma in balance_ma)
            bled |= any(balance_ma)
    assert bled
