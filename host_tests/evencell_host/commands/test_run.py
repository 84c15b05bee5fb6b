import json
import os
import pty
import select
import subprocess
import sys

import pytest

from evencell_host import paths
from evencell_host.sim.demo import demo_bench
from evencell_host.sim.injection import INJECTIONS
from evencell_host.sim.operator import Operator
from packs import BOARDS

COMMAND = [sys.executable, "-m", "evencell_host", "run"]
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (paths.LIB, paths.BOARDS.parent / "tools")))}


def run(piped, *options):
    return subprocess.run([*COMMAND, *options], input=piped, env=ENVIRONMENT, capture_output=True, timeout=300)


def test_piped_commands_get_their_replies_alone_from_real_micropython(micropython):
    done = run(b"\xef\xbb\xbfversion\r\n\nnonsense\x03\nstatus --json")
    version, refusal, status = done.stdout.decode().splitlines()
    assert (done.returncode, done.stderr) == (0, b"")
    assert "micropython" in version
    assert refusal.startswith("error:")
    assert len(json.loads(status)["cells_mv"]) == 16


def test_the_state_folder_is_the_boards_flash_and_the_pack_follows_it(tmp_path):
    run(b"set cells 8 chemistry lfp\nsave\nset scan_ms 777\n", "--state", str(tmp_path))
    scan, status = run(b"get scan_ms\nstatus --json\n", "--state", str(tmp_path)).stdout.decode().splitlines()
    assert scan != "scan_ms = 777"
    assert (len(json.loads(status)["cells_mv"]), json.loads(status)["faults"]) == (8, [])


def test_a_wrong_board_is_refused_with_the_choices():
    done = run(b"", "--board", "uno")
    assert done.returncode == 1
    assert done.stderr.startswith(b"error: no board 'uno'")
    assert b"pico_bq76952" in done.stderr


def test_at_a_keyboard_the_firmware_echoes_the_bench_answers_and_ctrl_d_quits():
    ours, theirs = pty.openpty()
    with subprocess.Popen(COMMAND, stdin=theirs, stdout=theirs, env=ENVIRONMENT) as process:
        try:
            for keys, expected in [(b"", b"bleeding"), (b"get cells\r", b"cells = 16"), (b"!truth\r", b"imbalance")]:
                os.write(ours, keys)
                screen = b""
                while expected not in screen:
                    assert select.select([ours], [], [], 120)[0], screen
                    screen += os.read(ours, 4096)
            os.write(ours, b"\x04")
            assert process.wait(120) == 0
        finally:
            process.kill()
            os.close(ours)
            os.close(theirs)


@pytest.mark.parametrize("board", BOARDS)
def test_the_demo_runs_without_a_fault_on_every_board(board):
    with demo_bench(board, interpreter="cpython") as bench:
        bench.run(30)
        status = bench.status()
    assert status["faults"] == []
    assert status["current_ma"] > 1000


def test_the_demo_pack_is_level_after_a_minute_and_a_half_at_the_usual_speed():
    with demo_bench(interpreter="cpython") as bench:
        assert bench.pack.imbalance_pct > 5
        bench.run(90 * 300)
        assert bench.pack.imbalance_pct <= 1
        assert bench.console("log") == "the log is empty"


def test_the_operator_injects_every_fault_by_name_and_refuses_nonsense():
    with demo_bench(interpreter="cpython") as bench:
        operator = Operator(bench, 1)
        for name in INJECTIONS:
            assert name in operator.execute("!fault")
            assert operator.execute(f"!fault {name} 3") == operator.execute("!mend") == "done"
        operator.execute("!fault thermistor_open")
        operator.execute("!wait 10")
        assert "thermistor_open" in bench.status()["faults"]
        for line in ("!fly", "!load", "!load nan", "!fault gremlin", "!fault loose_tap 17", "!wait -1"):
            assert operator.execute(line).startswith("error:")
