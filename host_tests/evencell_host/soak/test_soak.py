"""A few runs of the campaign, and proof that its checks bite: each test breaks the firmware from outside."""

import subprocess
import sys
from pathlib import Path

import pytest

from evencell import faults
from evencell.balancing.limiter import Limiter
from evencell.circuit import BleedCircuit
from evencell.gauge import Gauge
from evencell.protection import Protection
from evencell_host.soak import run_trial
from packs import BOARDS

SOAK = Path(__file__).parents[3] / "benchmarks/soak.py"
ON_A_BQ76952 = range(BOARDS.index("pico_bq76952"), 2000, len(BOARDS))
WITHOUT_BACKSTOPS = range(BOARDS.index("pico_bq29312"), 2000, len(BOARDS))  # for voltage and temperature


def is_caught(check, seeds=ON_A_BQ76952):
    return any(run_trial(seed).breach.startswith(check) for seed in seeds[:60])


@pytest.mark.parametrize("seed", range(len(BOARDS)))
def test_a_run_on_each_board_keeps_every_rule(seed):
    outcome = run_trial(seed)
    assert (outcome.board, outcome.breach) == (BOARDS[seed], ""), "\n".join(outcome.story)


def test_a_seed_runs_alone_just_as_it_does_among_others():
    seed = ON_A_BQ76952[0]
    printed = subprocess.run([sys.executable, SOAK, f"--seed={seed}", "--runs=1"], capture_output=True, text=True)
    assert "\n".join(run_trial(seed).story) in printed.stdout
    assert (printed.returncode, printed.stdout.splitlines()[-1]) == (0, "0 failed")


@pytest.mark.parametrize(
    "fault",
    [
        pytest.param(fault, id=fault.name, marks=() if fault.name == "charge_hot" else pytest.mark.slow)
        for fault in faults.LEVEL_FAULTS[:8]
    ],
)
def test_a_disabled_protection_is_caught(fault, monkeypatch):
    causes = Protection._level_causes
    monkeypatch.setattr(Protection, "_level_causes", lambda self, sample: causes(self, sample) & ~fault.bit)
    assert is_caught(fault.name) or is_caught(fault.name, WITHOUT_BACKSTOPS)


@pytest.mark.slow
def test_a_trip_that_comes_two_scans_late_is_caught(monkeypatch):
    reload = Protection.reload

    def dawdle(self, *levels):
        reload(self, *levels)
        for fault in faults.LEVEL_FAULTS:
            self._delay_ms[fault.index] += 2 * self._scan_ms

    monkeypatch.setattr(Protection, "reload", dawdle)
    assert is_caught(("cell_", "charge_", "discharge_"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "limit", "value"),
    [("balance_floor", "_floor_mv", 0), ("balance_temperature", "_cold_c", -99)],
)
def test_a_limiter_that_has_lost_a_limit_is_caught(check, limit, value, monkeypatch):
    monkeypatch.setattr(Limiter, limit, property(lambda self: value, lambda self, given: None), raising=False)
    assert is_caught(check)


@pytest.mark.slow
def test_too_many_bleeders_are_caught(monkeypatch):
    monkeypatch.setattr(Limiter, "slots", lambda self, sample: 16)
    assert is_caught("max_bleeding")


def test_neighbours_that_bleed_together_are_caught(monkeypatch):
    start = Limiter.__init__
    careless = BleedCircuit(input_ohm=40, switch_ohm=25, neighbours=True)
    monkeypatch.setattr(Limiter, "__init__", lambda self, settings, _, cells: start(self, settings, careless, cells))
    assert is_caught("neighbours")


def test_a_crash_is_caught(monkeypatch):
    monkeypatch.setattr(Gauge, "add_balance", lambda self, cell, mah: mah / 0)
    assert is_caught("crash")


@pytest.mark.slow
def test_a_fault_that_never_ends_is_caught(monkeypatch):
    monkeypatch.setattr(Protection, "_release", lambda self, index, alarmed: None)
    assert is_caught("recovery")
