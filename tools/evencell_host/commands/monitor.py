"""`evencell monitor`: watch a board live."""

import argparse
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from rich.console import Console
from rich.live import Live

from evencell_host.errors import UserError
from evencell_host.link import options
from evencell_host.monitor.log import TraceLog
from evencell_host.monitor.view import View, one_line
from evencell_host.monitor.watch import Reading, readings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_arguments(parser)
    parser.add_argument("--log", type=Path, metavar="FILE", help="write a trace that replay and plot read")
    parser.add_argument("--interval", type=float, metavar="SECONDS", help="between readings (default: 1)")
    parser.add_argument("--seconds", type=float, default=math.inf, help="stop after this long (default: at Ctrl-C)")
    parser.add_argument("--once", action="store_true", help="print one view and stop")
    parser.add_argument("--speed", type=float, metavar="N", help="run the virtual board N times faster than life")


def run(args: argparse.Namespace) -> int:
    if args.speed is not None and not args.virtual:
        raise UserError("--speed is for a virtual board; add --virtual")
    speed = _within(1 if args.speed is None else args.speed, "--speed", 0.1, 1e6)
    interval_s = _within(
        min(max(speed / 4, 1), 60) if args.interval is None else args.interval, "--interval", 0.1, 86400
    )
    seconds = 0 if args.once else _within(args.seconds, "--seconds", 0, math.inf)
    log = TraceLog(args.log) if args.log else None

    def logged(source: Iterator[Reading]) -> Iterator[Reading]:
        for reading in source:
            if log:
                log.add(reading)
            yield reading
            if reading.time_s >= seconds:
                return

    console = Console()
    with options.connect(args, speed) as link, suppress(KeyboardInterrupt):
        source = logged(readings(link, interval_s))
        if args.once:
            console.print(View(next(source), whole=True))
        elif console.is_terminal and not console.is_dumb_terminal:
            _show_live(source, console)
        else:
            for reading in source:
                print(one_line(reading), flush=True)
    return 0


def _within(value: float, option: str, low: float, high: float) -> float:
    if not low <= value <= high:
        raise UserError(
            f"{option} cannot be {value:g}; allowed: {low:g} " + ("or more" if high == math.inf else f"to {high:.0f}")
        )
    return value


def _show_live(source: Iterator[Reading], console: Console) -> None:
    view = View(next(source))
    try:
        with Live(view, console=console, screen=True, refresh_per_second=2) as live:
            for reading in source:
                view = View(reading)
                live.update(view, refresh=True)
    finally:
        console.print(view)  # the last view outlives the full screen
