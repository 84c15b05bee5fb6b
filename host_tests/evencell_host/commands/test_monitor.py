import csv
from itertools import islice

import pytest

from evencell_host.cli import main
from evencell_host.link.ports import Port
from evencell_host.link.serial_link import SerialLink
from evencell_host.link.virtual_link import VirtualLink
from evencell_host.monitor.log import TraceLog
from evencell_host.monitor.watch import readings
from evencell_host.sim import Bench
from packs import HandPack, bench_for
from serial_boards import BenchBoard, Cable


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_replay_reads_the_log(tmp_path):
    log, out = tmp_path / "log.csv", tmp_path / "out.csv"
    assert (
        main(["monitor", "--virtual", "--speed", "1e6", "--interval", "10", "--seconds", "60", "--log", str(log)]) == 0
    )
    rows = rows_of(log)
    assert list(rows[0]) == ["time_s", "current_ma", *(f"cell{cell}_mv" for cell in range(1, 17)), "temp_c"]
    assert [float(row["time_s"]) for row in rows] == pytest.approx(range(0, 61, 10), abs=0.2)
    assert int(rows[-1]["current_ma"]) == pytest.approx(1500, abs=10)
    assert main(["replay", str(log), "--chemistry", "nmc", "--capacity-mah", "3000", "--out", str(out)]) == 0
    assert len(rows_of(out)) == len(rows)


def test_an_unplug_leaves_a_gap_in_the_log_and_the_watch_goes_on(tmp_path):
    log = TraceLog(tmp_path / "log.csv")
    with bench_for(HandPack([3700] * 4)) as bench, Cable(tmp_path, BenchBoard(bench)) as cable:
        with SerialLink(Port(cable.port)) as link:
            watch, seen = readings(link, 0.05), []
            for event in (lambda: None, cable.unplug, lambda: None, cable.plug):
                event()
                seen.append(next(watch))
                log.add(seen[-1])
        assert bench.mcu.resets == 0
    assert [bool(reading.trouble) for reading in seen] == [False, True, True, False]
    assert len(rows_of(tmp_path / "log.csv")) == 2


def test_the_time_that_each_cell_bleeds_is_counted():
    bench = bench_for(HandPack([3900] * 4), algorithm="off", scan_ms=500)
    with VirtualLink(bench, "bench", speed=1e6) as link:
        link.ask("balance 3 20")
        *_, last = islice(readings(link, 1), 30)
    assert last.bled_s == {3: pytest.approx(20, abs=2)}


def test_a_board_without_readings_shows_why_and_logs_nothing(tmp_path, capsys):
    with Bench(pack=HandPack([3700] * 4)) as bench, Cable(tmp_path, BenchBoard(bench)) as cable:
        assert main(["monitor", "--port", cable.port, "--once", "--log", str(tmp_path / "log.csv")]) == 0
    assert "unconfigured: " in capsys.readouterr().out
    assert rows_of(tmp_path / "log.csv") == []


def test_an_earlier_log_is_never_overwritten(tmp_path, capsys):
    (tmp_path / "log.csv").write_text("a week of data")
    assert main(["monitor", "--virtual", "--once", "--log", str(tmp_path / "log.csv")]) == 1
    assert "already exists" in capsys.readouterr().err
    assert (tmp_path / "log.csv").read_text() == "a week of data"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--virtual --interval 0", "--interval cannot be 0"),
        ("--virtual --speed nan", "--speed cannot be nan"),
        ("--virtual nothing", "no board 'nothing'"),
        ("--virtual --port absent", "either --port or --virtual"),
        ("--port absent --state x", "add --virtual"),
    ],
)
def test_options_that_make_no_sense_are_refused(capsys, arguments, complaint):
    assert main(["monitor", *arguments.split()]) == 1
    assert complaint in capsys.readouterr().err
