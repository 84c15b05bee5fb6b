"""Reading and changing the settings of a running board."""

from collections.abc import Mapping
from dataclasses import dataclass

from evencell_host.link import Link, LinkError, RefusalError

DEFAULT = "default"  # the console's word for taking a choice back

Value = int | str


@dataclass(frozen=True)
class Row:
    name: str
    value: Value | None  # None while a required setting is unset
    default: Value | None
    chosen: bool
    allowed: str
    help: str


def read_rows(link: Link) -> dict[str, Row]:
    rows = {}
    for name in link.ask("get"):
        about = link.ask(f"help {name}")
        rows[name] = Row(name, about["value"], about["default"], about["chosen"], about["allowed"], about["help"])
    return rows


def stage(link: Link, changes: Mapping[str, Value]) -> dict[str, str]:
    """Hand the changes over without applying any. Returns the board's objection to each that it refuses."""
    link.ask("stage drop")
    refusals = {}
    for name, value in changes.items():
        try:
            link.ask(f"stage {name} {value}")
        except RefusalError as error:
            refusals[name] = str(error)
    return refusals


def drop(link: Link) -> None:
    link.ask("stage drop")


def apply(link: Link, changes: Mapping[str, Value]) -> None:
    """Apply what was staged, all or none. Raises RefusalError if the settings contradict each other."""
    # Staging one again counts them. A restart since the first would have left only the later ones.
    name, value = next(iter(changes.items()))
    _expect_count(link, f"stage {name} {value}", len(changes))
    _expect_count(link, "stage apply", len(changes))


def _expect_count(link: Link, command: str, count: int) -> None:
    if link.ask(command)["message"].split()[0] != str(count):
        drop(link)
        raise LinkError(f"{link.name} restarted during the push")
