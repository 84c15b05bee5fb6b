import json

import pytest

from evencell import __version__
from evencell_host.sim import Bench
from packs import HandPack, bench_for


@pytest.fixture
def bench():
    with bench_for(HandPack([3700, 3705, 3700, 3700]), algorithm="off") as bench:
        yield bench


def typed(bench, keys):
    bench.read()
    bench.write(keys)
    bench.run(0.5)
    return bench.read()


def test_status_json_is_one_line_with_the_fixed_keys(interpreter):
    with bench_for(HandPack([3700] * 4), interpreter=interpreter) as bench:
        line = bench.console("status --json")
    status = json.loads(line)
    assert "\n" not in line
    assert status["cells_mv"] == [3700] * 4
    assert status["qmax_mah"] == [3000] * 4
    assert status["cell_soc_pct"] == pytest.approx([status["soc_pct"]] * 4, abs=0.1)
    assert (status["current_ma"], status["balancing"], status["faults"]) == (0, [], [])
    assert status["charge_on"] is status["discharge_on"] is True


def test_every_command_that_needs_no_argument_answers_in_text_and_in_json(interpreter):
    with bench_for(HandPack([3700] * 4), interpreter=interpreter) as bench:
        commands = json.loads(bench.console("help --json"))
        assert {"status", "cells", "get", "set", "save", "defaults", "faults", "clear"} <= set(commands)
        for name, command in commands.items():
            if command["arguments"][:1] in ("", "[") and name not in ("reboot", "ship", "zero", "stream", "selftest"):
                assert not bench.console(name).startswith("error"), name
                assert isinstance(json.loads(bench.console(f"{name} --json")), dict)
        assert f"evencell {__version__} on pico_bq76952 (BQ76952), {interpreter}" in bench.console("version")


@pytest.mark.parametrize("ending", [b"\r", b"\n", b"\r\n"])
def test_any_line_ending_and_letter_case_gives_one_echo_and_one_reply(bench, ending):
    assert typed(bench, b"GET Cells" + ending) == b"GET Cells\r\ncells = 4\r\nevencell> "


@pytest.mark.parametrize("keys", [b"get cellx\x08s", b"get cellx\x7fs", b"nonsense\x15get cells", b"get\x1b[A\tcells"])
def test_editing_keys_work_and_arrow_keys_are_ignored(bench, keys):
    assert b"\r\ncells = 4\r\n" in typed(bench, keys + b"\r")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fly", "no command 'fly'"),
        ("get colour", "no setting 'colour'"),
        ("set scan_ms", "usage: set NAME VALUE"),
        ("set scan_ms 0", "allowed: 50 to 5000 ms"),
        ("set cells 17", "allowed: 3 to 16"),
        ("set scan_ms 200 algorithm best", "allowed: voltage, window, soc, soc_qmax, chip, off"),
        ("set cell_overvoltage_release_mv 4300", "must be below cell_overvoltage_trip_mv (4250)"),
        ("status now", "too many arguments"),
        ("balance 5 10", "allowed: 1 to 4"),
        ("balance 1 soon", "allowed: 1 to 86400"),
        ("switch charge on", "allowed: off, auto"),
        ("register 0x5000", "allowed:"),
        ("zero", "'switch both off' first"),
        ("set scan_ms 2" + "0" * 300, "too long; allowed: 256 bytes"),
        ("set scan_ms 2\u00e900", "not ASCII"),
    ],
)
def test_a_bad_line_is_refused_by_name_and_changes_nothing(bench, line, message):
    before = bench.console("get")
    reply = bench.console(line)
    assert reply.startswith("error: ")
    assert message in reply
    assert bench.console("get") == before


def test_a_new_board_keeps_its_switches_open_until_the_pack_is_described():
    pack = HandPack([3700] * 4)
    with Bench(pack=pack) as bench:
        bench.run(2)
        assert bench.status()["faults"] == ["unconfigured"]
        assert "set cells, chemistry, capacity_mah" in bench.console("status")
        assert bench.console("get cells") == "cells = unset"
        assert not (pack.charge_on)
        assert not (pack.discharge_on)
        for line in ("set cells 4", "set chemistry nmc", "set capacity_mah 3000"):
            bench.console(line)
        bench.run(2)
        assert pack.charge_on
        assert pack.discharge_on


def test_only_saved_settings_survive_a_restart(bench):
    bench.console("set max_bleeding 2")
    bench.console("save")
    bench.console("set max_bleeding 3")
    assert "changed and not saved" in bench.console("status")
    bench.console("reboot")
    assert bench.console("get max_bleeding") == "max_bleeding = 2"


def test_defaults_keeps_the_description_of_the_pack(bench):
    bench.console("defaults")
    assert bench.console("get algorithm") == "algorithm = soc_qmax"
    assert bench.console("get cells") == "cells = 4"


def test_staged_settings_are_applied_together_or_not_at_all(bench):
    bench.console("stage scan_ms 200 voltage_rest_stop_mv 60")
    assert bench.console("stage apply").startswith("error: voltage_rest_stop_mv")
    assert bench.console("get scan_ms") == "scan_ms = 100"
    bench.console("stage voltage_rest_stop_mv 60")
    bench.console("stage voltage_rest_start_mv 80")
    assert bench.console("stage apply") == "2 applied"
    assert bench.console("get voltage_rest_st*") == "voltage_rest_start_mv = 80\nvoltage_rest_stop_mv = 60"


def test_status_says_why_with_the_value_and_the_limit(bench):
    bench.console("set algorithm voltage")
    bench.pack.temp_c = -2
    bench.run(25)
    status = bench.console("status")
    assert "charge     off: charge_cold: coldest sensor at -2 C, limit 0 C" in status
    assert "idle: lowest cell at 3700 mV, under voltage_rest_floor_mv 3900" in status


def test_a_held_switch_stays_open_and_says_so(bench):
    bench.console("switch discharge off")
    bench.run(1)
    assert (bench.pack.charge_on, bench.pack.discharge_on) == (True, False)
    assert "held off" in bench.status()["discharge_off_reason"]
    bench.console("switch both auto")
    bench.run(1)
    assert bench.pack.discharge_on


def test_manual_balancing_takes_turns_and_ends_on_time(bench):
    bench.console("balance 1,2 60")
    for _ in range(61):
        bench.run(1)
        assert len(bench.chip.bleeding()) <= 1
    bled_mah = list(bench.pack.bled_mah)
    bench.run(60)
    assert bench.pack.bled_cells() == [1, 2]
    assert bench.pack.bled_mah == bled_mah


def test_zero_takes_the_sensors_offset_away(bench):
    bench.pack.step = lambda *arguments: None
    bench.pack.current_ma = 37
    bench.console("switch both off")
    assert bench.console("zero") == "current_offset_ma = 37"
    assert bench.status()["current_ma"] == 0


def test_register_shows_the_chips_bytes(bench):
    assert bench.console("register 0x14 2") == "0x14: 74 0e"


def test_the_stream_comes_on_time_and_never_cuts_into_a_reply(bench):
    bench.console("stream 2 --json")
    bench.run(10)
    assert bench.console("get cells") == "cells = 4"
    lines = [json.loads(line) for line in bench.read().decode().splitlines() if line.startswith("{")]
    assert [line["uptime_s"] for line in lines] == [1, 3, 5, 7, 9]
    bench.console("stream off")
    bench.run(10)
    assert bench.read() == b""
