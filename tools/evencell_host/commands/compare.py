"""`evencell compare`: a scenario with every algorithm, beside the physical limit."""

import argparse
from pathlib import Path

from evencell_host.errors import UserError
from evencell_host.scenario import command
from evencell_host.scenario.schema import MAX_VARIANTS, Scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    command.add_arguments(parser)
    parser.add_argument("--algorithms", type=str.lower, metavar="A,B", help="only these, or 'all' of the board's")
    parser.add_argument("--boards", metavar="A,B", help="compare these boards' circuits, not the algorithms")
    parser.add_argument("--jobs", type=int, metavar="N", help="runs at once; default: one for each processor")


def run(args: argparse.Namespace) -> int:
    if args.scenario is None:
        return command.list_scenarios()
    if args.jobs is not None and args.jobs < 1:
        raise UserError(f"--jobs must be at least 1, not {args.jobs}")
    scenario = command.chosen_scenario(args)
    if args.boards is not None:
        if args.algorithms or args.board:
            raise UserError("--boards goes with neither --algorithms nor --board")
        scenario = _on_boards(scenario, list(dict.fromkeys(name.strip() for name in args.boards.split(","))))
        board = command.inspect_board(args, scenario)
        return command.run_and_report(args, scenario, board, list(scenario.variants), args.jobs)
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


def _on_boards(scenario: Scenario, boards: list[str]) -> Scenario:
    """A variant for each board, under the last word of its name where that tells them apart."""
    if len(boards) > MAX_VARIANTS:
        raise UserError(f"--boards names {len(boards)} boards; the limit is {MAX_VARIANTS}")
    names = [Path(board).stem.rpartition("_")[2] for board in boards]
    names = names if len(set(names)) == len(names) else boards
    variants = {name: {"board": board} for name, board in zip(names, boards, strict=True)}
    return scenario.model_copy(update={"board": boards[0], "variants": variants})
