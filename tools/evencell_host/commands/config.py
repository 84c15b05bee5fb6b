"""`evencell config`: pull, diff or push a board's settings as a TOML file."""

import argparse
import shutil
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

from evencell_host.config import board
from evencell_host.config.board import DEFAULT, Row, Value
from evencell_host.config.file import SettingsFile, render
from evencell_host.errors import UserError
from evencell_host.link import Link, LinkError, RefusalError, options

_RECONNECT_S = 15
_RETRY_S = 0.5

_ACTIONS = {
    "pull": "write the board's settings to FILE, or to standard output",
    "diff": "show what pushing FILE would change",
    "push": "apply FILE, all or nothing, and save",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_arguments(parser)
    actions = parser.add_subparsers(dest="action", required=True)
    for name, summary in _ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=summary)
        action.add_argument("file", nargs="?", type=Path, metavar="FILE")
        options.add_arguments(action, default=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> int:
    if not args.file and str(args.virtual).lower().endswith(".toml"):  # `--virtual FILE`, with no board named
        args.file, args.virtual = Path(args.virtual), options.DEFAULT_BOARD
    if args.action == "pull":
        _with_board(args, lambda link: _pull(link, args.file))
        return 0
    if not args.file:
        raise UserError(f"which file? evencell config {args.action} FILE")
    file = SettingsFile(args.file)
    if args.action == "diff":
        _with_board(args, lambda link: _diff(link, file))
    else:
        if not file.values:
            raise UserError(f"{file.path} holds no setting; remove the '#' before those that you choose")
        _with_board(args, lambda link: _push(link, file))
    if args.action == "push" and args.virtual and not args.state:
        print("without --state DIR, the virtual board forgets them now")
    return 0


def _with_board(args: argparse.Namespace, action: Callable[[Link], None]) -> None:
    """Each action can be repeated, so after an unplug it starts over."""
    with options.connect(args) as link:
        link.ask("version")  # a board that never answered is not waited for
        deadline_s = None
        while True:
            try:
                return action(link)
            except LinkError as error:
                if deadline_s is None:
                    deadline_s = link.now_s() + _RECONNECT_S
                    print(f"{error}; waiting for the board", file=sys.stderr)
                elif link.now_s() > deadline_s:
                    advice = ". It has all of the changes or none; push again" if args.action == "push" else ""
                    raise UserError(f"{error}{advice}") from None
                link.wait(_RETRY_S)


def _pull(link: Link, path: Path | None) -> None:
    rows = board.read_rows(link)
    text = render(link.ask("version")["board"], rows.values())
    if not link.ask("status")["settings_saved"]:
        print("note: the board has changes that it has not saved; they are included", file=sys.stderr)
    if path is None:
        print(text, end="")
        return
    try:
        if path.is_file() and path.read_bytes() != text.encode():
            print(f"the old {path} is now {shutil.copyfile(path, f'{path}.bak')}")
        path.write_bytes(text.encode())
    except OSError as error:
        raise UserError(f"cannot write {error.filename or path}: {error.strerror}") from None
    print(
        f"{path}: {sum(row.chosen for row in rows.values())} of {len(rows)} settings chosen, the rest at their defaults"
    )


def _diff(link: Link, file: SettingsFile) -> None:
    rows, changes = _stage(link, file)
    board.drop(link)
    print(_listed(rows, changes) or "no differences")


def _push(link: Link, file: SettingsFile) -> None:
    rows, changes = _stage(link, file)
    try:
        if changes:
            board.apply(link, changes)
    except RefusalError as error:
        raise UserError(f"{file.path}: {error}; nothing was changed") from None
    print(_listed(rows, changes) or "no differences")
    try:
        link.ask("save")
    except RefusalError as error:
        raise UserError(f"the settings are in force, but a restart will lose them: {error}") from None
    print("applied and saved" if changes else "saved")


def _stage(link: Link, file: SettingsFile) -> tuple[dict[str, Row], dict[str, Value]]:
    rows = board.read_rows(link)
    changes = file.changes(rows)
    if problems := file.unknown(rows) | board.stage(link, changes):
        board.drop(link)
        file.refuse(problems)
    return rows, changes


def _listed(rows: Mapping[str, Row], changes: Mapping[str, Value]) -> str:
    def present(row: Row) -> str:
        return "unset" if row.value is None else str(row.value) if row.chosen else f"{row.value} ({DEFAULT})"

    return "\n".join(f"{name}: {present(rows[name])} -> {wanted}" for name, wanted in changes.items())
