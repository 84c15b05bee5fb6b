import importlib
import os
from importlib.util import find_spec

import pytest

from evencell_host.errors import UserError
from evencell_host.sim.pack import VirtualPack

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not find_spec("pybamm"), reason="needs the pybamm extra")]


@pytest.fixture
def models():
    return importlib.import_module("evencell_host.sim.pack.pybamm_pack")


def test_telemetry_is_off(models):
    assert os.environ["PYBAMM_DISABLE_TELEMETRY"] == "true"
    assert models.pybamm.config.check_opt_out()


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_the_pack_follows_pybamms_own_solver_through_a_discharge_and_a_rest(models, chemistry):
    pybamm = models.pybamm
    parameters = pybamm.ParameterValues(models.PARAMETER_SETS[chemistry])
    parameters["Ambient temperature [K]"] = 298.15
    capacity_mah = models._reference_cell(chemistry).capacity_mah
    steps = [f"Discharge at {capacity_mah / 2} mA for 1 hour", "Rest for 30 minutes"]
    simulation = pybamm.Simulation(
        pybamm.lithium_ion.SPMe(), parameter_values=parameters, experiment=pybamm.Experiment(steps)
    )
    voltage = simulation.solve(initial_soc=0.9)["Voltage [V]"]

    pack = models.PybammPack(chemistry, 10_000, [90])
    pack.discharge(5000)
    for minute in range(90):
        if minute == 60:
            pack.rest()
        pack.step(30, [0], True, True)
        assert pack.true_cell_mv[0] == pytest.approx(1000 * float(voltage(t=pack.time_s)), abs=5)
        pack.step(30, [0], True, True)


def test_our_nmc_cell_rests_where_pybamms_does(models):
    soc_pct = range(10, 101, 5)
    theirs, ours = models.PybammPack("nmc", 5000, soc_pct), VirtualPack("nmc", 5000, soc_pct)
    assert ours.true_cell_mv == pytest.approx(theirs.true_cell_mv, abs=2)


@pytest.mark.parametrize(("chemistry", "full_mv"), [("nmc", 4200), ("lfp", 3600)])
def test_the_charger_fills_the_cells_at_its_voltage(models, chemistry, full_mv):
    pack = models.PybammPack(chemistry, 5000, [90, 90])
    pack.charge(2500)
    for _ in range(2000):
        pack.step(5, [0, 0], True, True)
    assert pack.true_cell_mv == pytest.approx([full_mv] * 2, abs=1)
    assert pack.peak_charging_mv < full_mv + 10
    assert pack.soc_pct == pytest.approx([100, 100], abs=0.3)


def test_a_cell_beyond_the_model_is_an_error_and_not_a_wild_voltage(models):
    with pytest.raises(UserError, match="left the range"):
        models.PybammPack("lfp", 5000, [103])
