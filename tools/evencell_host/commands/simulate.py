"""`evencell simulate`: a scenario with one algorithm."""

import argparse

from evencell_host.scenario import command


def add_arguments(parser: argparse.ArgumentParser) -> None:
    command.add_arguments(parser)
    parser.add_argument("--algorithm", type=str.lower, help="default: the scenario's setting, or the board's")


def run(args: argparse.Namespace) -> int:
    if args.scenario is None:
        return command.list_scenarios()
    scenario = command.chosen_scenario(args)
    board = command.inspect_board(args, scenario)
    return command.run_and_report(args, scenario, board, [args.algorithm or board.algorithm], workers=1)
