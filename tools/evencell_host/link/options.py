"""The command-line options that choose a board to talk to."""

import argparse
from pathlib import Path

from evencell_host.errors import UserError
from evencell_host.link import Link, ports
from evencell_host.link.serial_link import SerialLink

DEFAULT_BOARD = "pico_bq76952"


def add_arguments(parser: argparse.ArgumentParser, default: object = None) -> None:
    parser.add_argument("--port", default=default, help="the board's serial port (default: find it)")
    parser.add_argument(
        "--virtual",
        nargs="?",
        const=DEFAULT_BOARD,
        default=default,
        metavar="BOARD",
        help=f"talk to a virtual board instead (default: {DEFAULT_BOARD})",
    )
    parser.add_argument("--state", type=Path, default=default, metavar="DIR", help="the virtual board's flash")


def connect(args: argparse.Namespace, speed: float = 1) -> Link:
    if not args.virtual:
        if args.state:
            raise UserError("--state is the flash of a virtual board; add --virtual")
        # A Pico's ID says that it runs MicroPython; a USB-serial bridge beside it could lead to anything.
        return SerialLink(ports.Port(args.port or ports.find(prefer="rp2")))
    if args.port:
        raise UserError("give either --port or --virtual")

    from evencell_host.link.virtual_link import VirtualLink  # the bench is slow to import
    from evencell_host.sim.demo import demo_bench

    return VirtualLink(demo_bench(args.virtual, args.state, "cpython"), "the virtual board", speed)
