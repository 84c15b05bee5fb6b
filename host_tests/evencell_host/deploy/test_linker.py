"""Linked and compiled, the firmware does what its source does."""

import subprocess

import pytest

from evencell_host import paths
from evencell_host.deploy import modules
from evencell_host.deploy.build import build
from evencell_host.deploy.linker import link
from evencell_host.sim import Bench
from evencell_host.sim.bench import find_rig
from evencell_host.sim.pack import VirtualPack

START_LINKED = """
import sys
for name in list(sys.modules):
    if name == "board" or name.startswith("evencell"):
        del sys.modules[name]
sys.path[:] = [".frozen", {folder!r}]
exec(open({folder!r} + "/main.py").read(), {{}})
"""
LOOKS = ("status", "status --json", "cells", "faults", "get", "help", "help scan_ms", "limits", "log", "version")
CHANGES = ("set cells 200", "set algorithm voltage", "balance 2 30", "set chemistry lfp", "clear", "save", "nonsense")


def unpack(files, folder):
    for path, contents in files.items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_bytes(contents)


def session(board, script):
    cells = min(find_rig(board).max_cells, 6)
    pack = VirtualPack("nmc", 3000, [60 + 5 * (cell % 3) for cell in range(cells)])
    settings = {"cells": cells, "chemistry": "nmc", "capacity_mah": 3000, "scan_ms": 1000}
    with Bench(board, settings, pack=pack, interpreter="micropython", script=script) as bench:
        bench.run(90)
        replies = [bench.console(line) for line in LOOKS + CHANGES]
        bench.run(30)
        return replies + [bench.console(line) for line in LOOKS]


def quick_or_slow(board):
    return pytest.param(board, marks=() if board == "pico_bq76952" else pytest.mark.slow)


@pytest.mark.parametrize("board", [quick_or_slow(board) for board in paths.board_names()])
def test_the_linked_firmware_gives_the_same_replies_as_its_source(board, micropython, tmp_path):
    unpack(build(board, None), tmp_path)
    (tmp_path / "start.py").write_text(START_LINKED.format(folder=str(tmp_path)))
    assert session(board, tmp_path / "start.py") == session(board, paths.MAIN)


def test_a_board_is_two_modules_and_those_that_load_on_demand():
    linked = link(modules.for_board("pico_bq76952"))
    assert {"board.py", "evencell_app/supervisor.py", "evencell/balancing/soc_qmax.py"} <= set(linked)
    assert "evencell/protection.py" not in linked
    assert "Protection" not in linked["board.py"]  # main.py stops the front end before it loads the rest


PROGRAMS = {
    "two modules may use one name": {
        "evencell/a.py": "_SIZE = [1]\ndef size(): return _SIZE",
        "evencell/b.py": "_SIZE = [2]\ndef size(): return _SIZE",
        "board.py": "from evencell import a, b\nprint(a.size(), b.size())",
    },
    "a local does not hide a merged name": {
        "evencell/a.py": "def load(): return 'file'\ndef min(x): return 'ours'",
        "board.py": "from evencell import a\ndef f(load): return a.load(), load, a.min(1), min(3, 4)\nprint(f(1))",
    },
    "constants keep their sign and their scope": {
        "evencell/a.py": "from micropython import const\n_TWO = const(2)\nLOW = -_TWO\nHIGH = LOW ** 2 << 1\n"
        "class Row:\n    HIGH = HIGH + 1\n    def f(self, LOW=LOW): return LOW, HIGH, [HIGH for HIGH in (LOW,)]",
        "board.py": "from evencell.a import LOW, Row\nprint(LOW ** 2, Row.HIGH, Row().f(), Row().f(7))",
    },
    "a subclass keeps its private attributes apart from its base's": {
        "evencell/a.py": "class A:\n    def __init__(self): self._one = 1\n    def one(self): return self._one",
        "evencell/b.py": "from evencell.a import A\nclass B(A):\n    def two(self):\n        self._two = 2\n"
        "        self._named = 3\n        return self._two, self.one(), getattr(self, '_named')",
        "board.py": "from evencell.b import B\nprint(B().two())",
    },
    "a module that is used as an object, or rebinds a name, stays whole": {
        "evencell/a.py": "count = 0\ndef bump():\n    global count\n    count += 1",
        "evencell/b.py": "LEVEL = 1",
        "board.py": "from evencell import a, b\na.bump()\nb.LEVEL = 2\nprint(a.count, getattr(b, 'LEVEL'))",
    },
    "a module that loads on demand shares the merged ones": {
        "evencell/a.py": "print('once')\nclass Base: pass\n"
        "def later():\n    from evencell.b import Rule\n    return Rule",
        "evencell/b.py": "from evencell.a import Base\nprint('later')\nclass Rule(Base): pass",
        "board.py": "from evencell.a import Base, later\nprint('first')\nprint(issubclass(later(), Base))",
    },
    "parameters may still be given by name, and be seen by inner functions": {
        "board.py": "def f(low, high, step=1): return [(lambda low: low + step)(low) for _ in range(high)]\n"
        "print(f(1, 2), f(1, high=3))",
    },
    "messages come back from flash as they were": {
        "board.py": "def f(x):\n    raise ValueError(f'{x} \\u00b0C is too hot' + ' for a cell to be charged')\n"
        "try: f(50)\nexcept ValueError as error: print(error)",
    },
    "assigning a pair allocates nothing": {
        "board.py": "import micropython\ndef f(a, b):\n    micropython.heap_lock()\n    a, b = b, a if a else -1\n"
        "    micropython.heap_unlock()\n    return a, b\nprint(f(1, 2))",
    },
    "f-strings read the same": {"board.py": """x = 1.5\nprint(f'{{{x:{6}.2f}}} {"a" if x else ""}|{"b"!r}')"""},
}


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_linking_changes_no_behaviour(program, micropython, tmp_path):
    def output(files, folder):
        unpack({path: text.encode() for path, text in files.items()}, folder)
        return subprocess.run([*micropython, "-c", "import board"], cwd=folder, capture_output=True, check=True).stdout

    program = {"main.py": "import board", "evencell/__init__.py": ""} | program
    expected = output(program, tmp_path / "source")
    linked = link({path: tmp_path / "source" / path for path in program})
    assert output(linked, tmp_path / "linked") == expected != b""
