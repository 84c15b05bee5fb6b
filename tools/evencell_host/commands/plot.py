"""`evencell plot`: draw a trace, a monitor's log or a replay's output."""

import argparse
from pathlib import Path

from evencell_host.chart import Chart, check_picture_name
from evencell_host.files.output import replacing
from evencell_host.files.trace import Trace


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a trace, a monitor's log or a replay's output")
    parser.add_argument("--out", type=Path, metavar="OUT.png", help="default: FILE's name with .png, in this folder")


def run(args: argparse.Namespace) -> int:
    trace = Trace(args.file)
    out = args.out or Path(f"{trace.path.stem}.png")
    check_picture_name(out)
    with replacing(out, keep=[trace.path]) as scratch:
        chart = Chart()
        for row in trace:
            chart.add(row)
        chart.save(scratch, trace.path.name)
    print(f"wrote {out}")
    return 0
