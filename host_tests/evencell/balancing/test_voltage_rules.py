from array import array

from evencell.balancing import CHARGE, REST, voltage, window
from packs import sample_of, settings_for


class Decider:
    def __init__(self, module, **settings):
        self.rule = module.Rule(settings_for(4, **settings), None)
        self.excess = array("f", [0] * 4)

    def __call__(self, cell_mv, flow=CHARGE, **fields):
        list(self.rule.decide(sample_of(cell_mv, **fields), flow, self.excess))
        return [cell for cell, amount in enumerate(self.excess, 1) if amount]


def test_in_tis_four_cell_example_cell_2_starts_it_and_cell_4_joins():
    assert Decider(voltage)([3900, 3940, 3910, 3930]) == [2, 4]


def test_voltage_starts_at_the_start_delta_and_goes_on_to_the_stop_delta():
    decide = Decider(voltage)
    assert decide([3950, 3989, 3950, 3950]) == []
    assert decide([3950, 3990, 3950, 3950]) == decide([3950, 3971, 3950, 3950]) == [2]
    assert decide([3950, 3970, 3950, 3950]) == decide([3950, 3989, 3950, 3950]) == []


def test_charge_and_rest_have_their_own_floor_and_deltas():
    decide = Decider(voltage, voltage_rest_floor_mv=3600, voltage_rest_start_mv=10)
    assert decide([3700, 3750, 3700, 3700], CHARGE) == []
    assert "3700 mV, under voltage_charge_floor_mv 3900" in decide.rule.reason
    assert decide([3700, 3712, 3700, 3700], REST) == [2]


def test_at_rest_a_run_does_not_follow_a_sinking_cell():
    decide = Decider(voltage)
    assert decide([4000, 4050, 4010, 4010], REST) == decide([3970, 4030, 4010, 4010], REST) == [2]


def test_nothing_bleeds_over_the_ceiling():
    assert Decider(voltage, voltage_ceiling_mv=4100)([4000, 4101, 4000, 4000]) == []


def test_low_current_only_waits_for_the_taper():
    decide = Decider(voltage, voltage_max_current_ma=300)
    assert decide([4000, 4100, 4000, 4000], current_ma=301) == []
    assert decide([4000, 4100, 4000, 4000], current_ma=300) == [2]


def test_the_window_rule_bleeds_the_cells_over_its_threshold():
    assert Decider(window)([3880, 3950, 3890, 3930]) == [2, 4]


def test_a_cell_at_4010_mv_moves_the_threshold_from_3900_to_4000():
    assert Decider(window)([3880, 4010, 3890, 3950]) == [2]


def test_the_threshold_steps_up_when_every_cell_has_passed_it():
    assert Decider(window)([3910, 3990, 3910, 3910]) == []


def test_the_window_rule_works_only_in_charge_and_starts_each_charge_afresh():
    decide = Decider(window)
    assert decide([4090, 4150, 4090, 4090]) == [2]
    assert decide([3880, 3950, 3880, 3880], REST) == []
    assert decide([3880, 3950, 3880, 3880]) == [2]


def test_the_window_rule_has_hysteresis():
    decide = Decider(window, window_stop_mv=20)
    assert decide([3890, 3930, 3890, 3890]) == []
    assert decide([3890, 3931, 3890, 3890]) == decide([3890, 3911, 3890, 3890]) == [2]
    assert decide([3890, 3910, 3890, 3890]) == []
