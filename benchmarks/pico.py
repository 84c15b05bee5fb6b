"""Time and weigh the unmodified firmware on an emulated Pico. docs/benchmarks.md gives the method of each figure."""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import TYPE_CHECKING, NamedTuple

from evencell_host import transcript
from evencell_host.deploy.build import build
from evencell_host.emulator import find_image
from evencell_host.errors import UserError
from evencell_host.sim import Bench
from evencell_host.sim.bench import find_rig
from evencell_host.sim.pack import VirtualPack

if TYPE_CHECKING:
    from evencell_host.emulator.probe import Mark

READ, CHECK, IDLE, SAVE, CONFIGURE, COLLECT = range(6)  # as in pico_wrappers.py

_ARCH = "armv6m"
_CAPACITY_MAH = 5000
_INTERVAL_S = 20  # of balancing decisions
_TIMED_S = 10  # long enough for garbage to build up, which slows a scan
_WEIGHED_SCANS = 9
_COMMANDS = (
    "status",
    "status --json",
    "cells",
    "cells --json",
    "get",
    "help",
    "log",
    "set soc_target_pct 99",
    "status --json",
)
_REPROGRAMMING = "set backstop_mv 40"

# What each figure means, and its bound for 16 cells on pico_bq76952 and for 96 on pico_ata6870.
_ROWS = {
    "scan_us": ("read, check and decode a sample, and run protection", 4000, None),
    "scan_alloc_bytes": ("allocated by that, in steady state", 0, 0),
    "cpu_pct": ("the whole firmware, without wire time", 10, 25),
    "longest_stall_ms": ("longest that protection cannot run, without flash writes", 15, None),
    "heap_kb": ("in use after boot and a collection", 100, 140),
    "boot_ms": ("reset to the first protection check", 2000, None),
    "plain_scan_us": ("scan_us with the plain kernels", None, None),
    "wire_us": ("a scan's time on the bus, calculated: the floor", None, None),
    "worst_scan_us": ("the slowest of the scans", None, None),
    "collection_ms": ("one garbage collection", None, None),
    "latest_check_ms": ("most that a check came after its time", None, None),
    "used_heap_kb": ("heap_kb once the console has been used", None, None),
    "reprogram_ms": ("programming the front end, with the switches open", None, None),
}
_TARGET_COLUMN = {("pico_bq76952", 16, 100): 1, ("pico_ata6870", 96, 250): 2}


class Span(NamedTuple):
    kind: int
    begin: "Mark"
    end: "Mark"

    @property
    def time_us(self) -> float:
        return self.end.time_us - self.begin.time_us


def _spans(marks: "list[Mark]") -> Iterator[Span]:
    begun: dict[int, Mark] = {}
    for mark in marks:
        kind, ends = divmod(mark.value, 2)
        if not ends:
            begun[kind] = mark
        elif kind in begun:
            yield Span(kind, begun.pop(kind), mark)


def _unbalanced_pack(cells: int) -> VirtualPack:
    """Every cell differs, and most have charge to lose."""
    return VirtualPack("nmc", _CAPACITY_MAH, [60 + cell * 7 % 16 for cell in range(cells)])


def _stored_files(board: str, settings: dict[str, object], cells: int) -> dict[str, bytes]:
    """The settings, log and learned state of a board that has been running, so that the boot has them to load."""
    with tempfile.TemporaryDirectory() as flash:
        with Bench(board, settings, pack=_unbalanced_pack(cells), state=flash) as bench:
            bench.run(2 * _INTERVAL_S)
            bench.console("save")
        return {file.name: file.read_bytes() for file in Path(flash).iterdir()}


class Session:
    """One boot of the firmware, measured in the order of the methods here."""

    def __init__(self, uf2: Path, board: str, cells: int, scan_ms: int) -> None:
        from evencell_host.emulator.pico import Pico
        from evencell_host.emulator.probe import BOOT_PY, Probe

        settings: dict[str, object] = {"cells": cells, "chemistry": "nmc", "capacity_mah": _CAPACITY_MAH}
        settings["scan_ms"] = scan_ms
        if find_rig(board).max_cells > 4:
            settings["algorithm"] = "soc_qmax"
        files = build(board, _ARCH) | _stored_files(board, settings, cells)
        files["boot.py"] = BOOT_PY
        files["wrappers.py"] = Path(__file__).with_name("pico_wrappers.py").read_bytes()
        self.pico = Pico(uf2, board, _unbalanced_pack(cells), files)
        self.probe = Probe(self.pico)
        self._scan_s = scan_ms / 1000

    def boot_ms(self) -> float:
        self.pico.expect(transcript.PROMPT)
        return self.pico.time_us / 1000

    def await_balancing(self) -> None:
        if not self.pico.run(3 * _INTERVAL_S, self.pico.chip.bleeding):
            raise UserError(f"no cell bleeds, so the figures would flatter:\n{self.pico.console('status')}")

    def heap_kb(self) -> float:
        return float(self.probe.evaluate("gc.mem_alloc()", "import gc; gc.collect()")) / 1000

    def cpu_pct(self) -> float:
        began_us = self.pico.cpu_us
        self.pico.run(_INTERVAL_S)
        return 100 * (self.pico.cpu_us - began_us) / (_INTERVAL_S * 1e6)

    def call(self, function: str) -> object:
        answer = self.probe.evaluate(f"wrappers.{function}", "import wrappers")
        self.probe.marks.clear()
        return answer

    def scans_us(self) -> tuple[list[float], float]:
        """The CPU time of each of a run of scans, and their mean time on the wire."""
        self.call("time_scans()")
        self.pico.run(_TIMED_S + 2 * self._scan_s)
        cpu_us, wire_us = [0.0], [0.0]
        for span in _spans(self.probe.marks):
            cpu_us[-1] += span.end.cpu_us - span.begin.cpu_us
            wire_us[-1] += span.end.wire_us - span.begin.wire_us
            if span.kind == CHECK:
                cpu_us.append(0.0)
                wire_us.append(0.0)
        whole = slice(1, -2)
        return cpu_us[whole], mean(wire_us[whole])

    def scan_alloc_bytes(self) -> float:
        self.call("weigh_scans()")
        self.pico.run(self._scan_s)  # for a call that the timing wrapper was still in
        self.probe.marks.clear()
        self.pico.run(_WEIGHED_SCANS * self._scan_s)
        return sum(mark.value for mark in self.probe.marks) / _WEIGHED_SCANS

    def collection_ms(self) -> float:
        self.probe.evaluate("wrappers.collect()", "import wrappers")
        return next(span.time_us for span in _spans(self.probe.marks) if span.kind == COLLECT) / 1000

    def busy_spans(self) -> list[Span]:
        """Console replies one after another, and on through a balancing decision."""
        self.call("time_turns()")
        end_us = self.pico.time_us + (_INTERVAL_S + 1) * 1e6
        for command in _COMMANDS:
            self.ask(command)
        self.pico.run((end_us - self.pico.time_us) / 1e6)
        return list(_spans(self.probe.marks))

    def reprogram_ms(self) -> float:
        self.probe.marks.clear()
        self.ask(_REPROGRAMMING)
        return max((span.time_us for span in _spans(self.probe.marks) if span.kind == CONFIGURE), default=0) / 1000

    def ask(self, command: str) -> None:
        if (reply := self.pico.console(command)).startswith("error:"):
            raise UserError(f"'{command}' was refused: {reply}")


def _without_saves(begin_us: float, end_us: float, spans: list[Span]) -> float:
    saves = (span for span in spans if span.kind == SAVE and begin_us <= span.begin.time_us < end_us)
    return end_us - begin_us - sum(save.time_us for save in saves)


def longest_turn_ms(spans: list[Span]) -> float:
    idle = [span for span in spans if span.kind == IDLE]
    return max(_without_saves(last.end.time_us, span.begin.time_us, spans) for last, span in pairwise(idle)) / 1000


def latest_check_ms(spans: list[Span], scan_ms: int) -> float:
    checks_us = [span.begin.time_us for span in spans if span.kind == CHECK]
    return max(_without_saves(last_us, at_us, spans) for last_us, at_us in pairwise(checks_us)) / 1000 - scan_ms


def _measure_the_rest(session: Session, scan_ms: int, note: Callable[[str, float], None]) -> None:
    spans = session.busy_spans()
    late_ms, collection_ms = latest_check_ms(spans, scan_ms), session.collection_ms()
    note("latest_check_ms", late_ms)
    note("collection_ms", collection_ms)
    note("longest_stall_ms", max(longest_turn_ms(spans), late_ms, collection_ms))
    note("used_heap_kb", session.heap_kb())
    note("reprogram_ms", session.reprogram_ms())
    session.await_balancing()
    session.call("use_plain_kernels()")
    note("plain_scan_us", mean(session.scans_us()[0]))


def measure(uf2: Path, board: str, cells: int, scan_ms: int, quick: bool) -> dict[str, float]:
    session = Session(uf2, board, cells, scan_ms)
    figures: dict[str, float] = {}

    def note(key: str, value: float) -> None:
        figures[key] = round(value) if key.endswith("_us") or key == "boot_ms" else round(value, 1)
        print(f"measured {key}: {figures[key]:g}", file=sys.stderr, flush=True)

    note("boot_ms", session.boot_ms())
    session.await_balancing()
    note("heap_kb", session.heap_kb())
    note("cpu_pct", session.cpu_pct())
    scans_us, wire_us = session.scans_us()
    note("scan_us", mean(scans_us))
    note("worst_scan_us", max(scans_us))
    note("wire_us", wire_us)
    note("scan_alloc_bytes", session.scan_alloc_bytes())
    if not quick:
        _measure_the_rest(session, scan_ms, note)
    if session.pico.resets or not session.pico.chip.charge_on:
        raise UserError(f"the firmware restarted or tripped:\n{session.pico.console('log')}")
    return {key: figures[key] for key in _ROWS if key in figures}


def _table(figures: dict[str, float], column: int | None) -> Iterator[str]:
    for key in figures:
        row, verdict = _ROWS[key], ""
        if column and isinstance(bound := row[column], int):
            verdict = f"at most {bound}: {'met' if figures[key] <= bound else 'MISSED'}"
        if key == "plain_scan_us" and column == 1:
            ratio = figures[key] / figures["scan_us"]
            verdict = f"{ratio:.1f} times, at least 3: {'met' if ratio >= 3 else 'MISSED'}"
        yield f"{key:<17}{figures[key]:>8g}  {verdict:<30}{row[0]}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uf2", metavar="PATH", help="the stock MicroPython image for the Pico")
    parser.add_argument("--board", default="pico_bq76952", metavar="NAME")
    parser.add_argument("--cells", type=int, default=16, metavar="N")
    parser.add_argument("--scan-ms", type=int, default=100, metavar="N")
    parser.add_argument("--quick", action="store_true", help="leave out the stalls and the plain kernels")
    options = parser.parse_args()
    try:
        figures = measure(find_image(options.uf2), options.board, options.cells, options.scan_ms, options.quick)
    except UserError as error:
        sys.exit(f"error: {error}")
    print(f"Emulated Pico at 125 MHz: {options.board}, {options.cells} cells, a scan every {options.scan_ms} ms")
    print(*_table(figures, _TARGET_COLUMN.get((options.board, options.cells, options.scan_ms))), sep="\n")
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
