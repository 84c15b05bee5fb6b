"""What is special to this chip, through the whole firmware."""

import pytest

from evencell_host.sim import Bench


class RestingPack:
    cell_mv = (4000.0, 4080.0, 4000.0, 4000.0)
    current_ma = 0.0
    temp_c = 25.0

    def step(self, dt_s, balance_ma, charge_on, discharge_on):
        pass


def bench(board="pico_bq76952", **settings):
    pack = {"cells": 4, "chemistry": "nmc", "capacity_mah": 3000, "balance_interval_ms": 5000}
    return Bench(board, pack | settings, pack=RestingPack())


@pytest.mark.parametrize("board", ["pico_bq76952", "pico_bq76952_spi", "esp32_bq76942"])
def test_host_and_chip_take_turns_at_bleeding_the_high_cell(board):
    with bench(board, algorithm="voltage") as running:
        for algorithm, bleeding in (("voltage", [2]), ("chip", [2]), ("off", []), ("chip", [2]), ("voltage", [2])):
            running.console(f"set algorithm {algorithm}")
            running.run(7)
            status = running.status()
            assert (status["balancing"], status["faults"], status["charge_on"]) == (bleeding, [], True)
            assert [cell + 1 for cell in running.chip.bleeding()] == bleeding
        assert not running.chip.misuse


def test_the_illegal_sleep_pair_is_refused_on_the_console():
    with bench(chip_balance_sleep="off") as running:
        assert running.console("set chip_balance_no_sleep on").startswith("error: chip_balance_no_sleep")


def test_the_chips_commands_run_from_the_console():
    with bench(algorithm="chip", chip_balance_charge="off", chip_balance_rest="off") as running:
        running.run(2)
        running.console("bleed_above 4050")
        running.run(3)
        assert running.status()["balancing"] == [2]
        assert "cell_total_s" in running.console("bleed_times")
        running.console("ship")
        running.run(5)
        assert (running.chip.charge_on, running.chip.discharge_on) == (False, False)
        running.chip.attach_charger()
        running.run(10)
        assert running.status()["discharge_on"]
