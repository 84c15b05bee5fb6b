import pytest

from evencell.active.circuits import BuckBoost, Capacitive, Flyback, Inductive


def toroid(**changes):
    return Inductive(**{"inductance_uh": 300, "resistance_mohm": 130, "rating_ma": 2500} | changes)


@pytest.mark.parametrize(
    ("core", "uh", "mohm", "peak_ma", "mean_ma"),
    [
        ("toroid", 300, 130, 1240, 470),
        ("toroid", 470, 135, 790, 280),
        ("smd", 220, 380, 2280, 890),
        ("smd", 330, 430, 1620, 610),
        ("smd", 470, 560, 1240, 430),
    ],
)
def test_the_inductor_is_within_6_pct_of_each_row_of_the_note(core, uh, mohm, peak_ma, mean_ma):
    circuit = toroid(core=core, inductance_uh=uh, resistance_mohm=mohm)
    assert circuit.peak_ma(4000) == pytest.approx(peak_ma, rel=0.06)
    assert circuit.drawn_ma(4000, 4000) == pytest.approx(mean_ma, rel=0.06)
    assert circuit.worst_peak_ma(4000) > peak_ma


@pytest.mark.parametrize(("uf", "hz", "ma"), [(100, 3000, 18), (470, 1000, 20), (470, 3000, 28)])
def test_the_capacitor_is_within_12_pct_of_the_rows_that_physics_allows(uf, hz, ma):
    assert Capacitive(capacitance_uf=uf, hz=hz).drawn_ma(3870, 3800) == pytest.approx(ma, rel=0.12)


@pytest.mark.parametrize(("uf", "hz", "mv"), [(33, 2300, 110), (100, 3000, 30)])
def test_a_capacitor_never_carries_more_than_f_c_dv(uf, hz, mv):
    ideal_ma = hz * uf * mv / 1e6
    assert 0.8 * ideal_ma < Capacitive(capacitance_uf=uf, hz=hz).drawn_ma(3800 + mv, 3800) <= ideal_ma


def test_a_capacitor_cannot_move_charge_uphill():
    assert Capacitive(capacitance_uf=100).drawn_ma(3800, 3850) == 0


def test_a_lower_frequency_takes_the_peak_past_the_rating():
    toroid().check_peak(4250)
    with pytest.raises(ValueError, match=r"1500 Hz .* 300 uH inductor can reach 4167 mA, over its rating of 2500 mA"):
        toroid().check_peak(4250, 1500)


def test_resistance_and_the_transformer_cost_efficiency():
    assert toroid().efficiency(1, 3700, 3700) == pytest.approx(0.85, abs=0.01)
    assert toroid().efficiency(0, 3700, 3700) == pytest.approx(0.81, abs=0.01)
    assert toroid(core="smd", inductance_uh=220, resistance_mohm=380).efficiency(1, 3700, 3700) < 0.7


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: toroid(core="air"), "core"),
        (lambda: toroid(inductance_uh=0), "inductance_uh"),
        (lambda: Capacitive(capacitance_uf=-1), "capacitance_uf"),
        (lambda: BuckBoost(current_ma=0, efficiency_pct=90), "current_ma"),
        (lambda: Flyback(current_ma=1000, efficiency_pct=120), "efficiency_pct"),
    ],
)
def test_an_impossible_part_is_refused_by_name(make, named):
    with pytest.raises(ValueError, match=named):
        make()
