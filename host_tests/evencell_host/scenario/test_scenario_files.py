import re
import sys

import pytest

from evencell_host.errors import UserError
from evencell_host.scenario import files, runner

GOOD = """\
hours = 2
[pack]
chemistry = "nmc"
capacity_mah = 2000
soc_pct = [50, 55]
resistance_scale = 1.5
[cycle]
charge_ma = 1000
discharge_ma = 1000
"""


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "mine.toml"
    path.write_bytes(text.encode(encoding))
    return files.load(str(path))


@pytest.mark.parametrize("name", [name for name in files.built_in_names() if not name.startswith("pybamm")])
def test_every_built_in_scenario_boots_with_each_of_its_runs(name):
    scenario = files.load(name)
    assert scenario.title
    assert set(scenario.algorithms or ()) <= set(runner.inspect_board(scenario).algorithms)
    for variant, own in scenario.variants.items():
        assert own.get("algorithm") in (None, runner.inspect_board(scenario, variant).algorithm)


def test_a_pybamm_scenario_without_pybamm_says_what_to_install(monkeypatch):
    monkeypatch.delitem(sys.modules, "evencell_host.sim.pack.pybamm_pack", raising=False)
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(UserError, match=r"pip install '\.\[pybamm\]'"):
        files.load("pybamm_nmc").build_pack()


def test_a_file_saved_on_windows_reads_the_same(tmp_path):
    assert load(tmp_path, GOOD.replace("\n", "\r\n"), "utf-16") == load(tmp_path, GOOD)


def test_words_may_be_in_any_letter_case(tmp_path):
    assert load(tmp_path, GOOD.replace("nmc", "NMC")) == load(tmp_path, GOOD)


def test_one_value_stands_for_every_cell(tmp_path):
    pack = load(tmp_path, GOOD.replace("resistance_scale", "capacity_scale")).build_pack()
    assert pack.cell_capacity_mah == [3000, 3000]


def test_the_firmware_may_be_told_another_capacity_than_the_true_one(tmp_path):
    scenario = load(tmp_path, GOOD + "[settings]\ncapacity_mah = 2500\n")
    assert (scenario.firmware_settings()["capacity_mah"], scenario.build_pack().capacity_mah) == (2500, 2000)


def test_a_board_file_is_found_beside_the_scenario(tmp_path):
    assert load(tmp_path, 'board = "own.py"\n' + GOOD).board == str(tmp_path / "own.py")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hours = 2", "", "hours is missing"),
        ("hours = 2", "hours = 1e9", "hours should be less than or equal to 8784"),
        ("hours = 2", "hours = nan", "hours should be a finite number"),
        ("hours = 2", "hours = true", "hours should be a valid number, not True"),
        ("hours = 2", "hours = 2\nsettings = 3", "settings should be a table"),
        ("hours = 2", "hours = 2,5", "line 1: write numbers with a decimal point"),
        ("hours = 2", "hours = 2\n" + "#\n" * 600_000, "limit of 1 MB"),
        ("soc_pct", "soc_pc", "unknown key pack.soc_pc (did you mean soc_pct?)"),
        ("[cycle]", "[cycle]\nrest = 1", "unknown key cycle.rest; allowed: charge_ma, "),
        ('"nmc"', '"lead"', "pack.chemistry should be 'nmc', 'nca', 'lco', 'lmo' or 'lfp', not 'lead'"),
        ('"nmc"', '"lco"\nmodel = "pybamm"', "[pack] the pybamm model has no lco cell"),
        ("[50, 55]", "[50, 550]", "pack.soc_pct (value 2) should be less than or equal to 105, not 550"),
        ("[50, 55]", "[]", "pack.soc_pct is empty"),
        ("[50, 55]", str([50] * 97), "pack.soc_pct has 97 values; the limit is 96"),
        ("1.5", "[1, 1, 1]", "[pack] resistance_scale has 3 values, but soc_pct has 2 cells"),
        ("[cycle]", "[cycle]\ntaper_ma = 1000", "taper_ma (1000) must be below charge_ma"),
        ("[cycle]", "[settings]\ncells = 3\n[cycle]", "cells is set to 3, but soc_pct has 2 cells"),
        ("[cycle]", "[variants.limit]\n[cycle]", "variants.limit needs a name of its own"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named_with_its_file_and_place(tmp_path, old, new, message):
    with pytest.raises(UserError, match=r"mine\.toml.*" + re.escape(message)):
        load(tmp_path, GOOD.replace(old, new, 1))
