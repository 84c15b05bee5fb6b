"""`evencell compare`: a scenario with every algorithm, beside the physical limit."""

import argparse

from evencell_host.errors import UserError
from evencell_host.scenario import command


def add_arguments(parser: argparse.ArgumentParser) -> None:
    command.add_arguments(parser)
    parser.add_argument("--algorithms", type=str.lower, metavar="A,B", help="only these, or 'all' of the board's")
    parser.add_argument("--jobs", type=int, metavar="N", help="runs at once; default: one for each processor")


def run(args: argparse.Namespace) -> int:
    if args.scenario is None:
        return command.list_scenarios()
    if args.jobs is not None and args.jobs < 1:
        raise UserError(f"--jobs must be at least 1, not {args.jobs}")
    scenario = command.chosen_scenario(args)
    board = command.inspect_board(args, scenario)
    names = board.algorithms
    if not args.algorithms:
        names = [name for name in names if name in (scenario.algorithms or ())] or names
    if args.algorithms in (None, "", "all"):
        variants = scenario.variants.items()
        names = names + [name for name, own in variants if own.get("algorithm", "off") in board.algorithms]
    else:
        names = list(dict.fromkeys(name.strip() for name in args.algorithms.split(",")))
    return command.run_and_report(args, scenario, board, names, args.jobs)
