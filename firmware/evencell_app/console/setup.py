"""Commands for the settings."""

from evencell.settings import REQUIRED
from evencell_app.console.arguments import UsageError, expect
from evencell_app.console.reply import Reply, done

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from evencell.settings import Settings
    from evencell_app.console import Command, Console


def _shown(settings: "Settings", name: str) -> "int | str | None":
    return None if name in settings.missing() else settings.value(name)


def _values(settings: "Settings", names: "Iterable[str]", blinked: bool = False) -> Reply:
    fields = ((name, _shown(settings, name)) for name in names)

    def lines() -> "Iterable[str]":
        for name, value in fields:
            yield f"{name} = {'unset' if value is None else value}"
        if blinked:
            yield "the switches opened for a moment, while the front end took this"

    return Reply(fields, lines())


def describe(settings: "Settings", name: str) -> Reply:
    row = settings.row(name)
    return Reply(
        (
            ("value", _shown(settings, name)),
            ("default", _shown(settings.changed({name: "default"}), name)),
            ("chosen", name in settings.chosen),
            ("allowed", row.describe_allowed()),
            ("help", row.help),
        )
    )


def _pairs(arguments: list[str]) -> dict[str, object]:
    if not arguments or len(arguments) % 2:
        raise UsageError("each name needs a value")
    return {arguments[index]: arguments[index + 1] for index in range(0, len(arguments), 2)}


async def _get(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 1)
    settings = console.bms.settings
    wanted = arguments[0] if arguments else "*"
    if not wanted.endswith("*"):
        return _values(settings, (settings.row(wanted).name,))
    names = [row.name for row in settings.rows if row.name.startswith(wanted[:-1])]
    if not names:
        raise ValueError(f"no setting starts with '{wanted[:-1]}'; 'get' lists them")
    return _values(settings, names)


async def _set(console: "Console", arguments: list[str]) -> Reply:
    changes = _pairs(arguments)
    blinked = await console.bms.change_settings(changes)
    return _values(console.bms.settings, changes, blinked)


async def _stage(console: "Console", arguments: list[str]) -> Reply:
    if arguments in (["apply"], ["drop"]):
        changes, console.staged = console.staged, {}
        if arguments[0] == "drop":
            return done(f"{len(changes)} dropped")
        await console.bms.change_settings(changes)
        return done(f"{len(changes)} applied")
    changes = _pairs(arguments)
    console.bms.settings.changed(changes)  # refuses a bad name or value now, rather than at 'apply'
    console.staged.update(changes)
    return done(f"{len(console.staged)} staged")


async def _save(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    await console.bms.keeper.save_settings(console.bms)
    return done("saved")


async def _defaults(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    await console.bms.change_settings({name: "default" for name in console.bms.settings.chosen if name not in REQUIRED})
    return done("defaults restored, but for " + ", ".join(REQUIRED) + "; 'save' keeps them")


COMMANDS: "tuple[Command, ...]" = (
    ("get", "[NAME|PREFIX*]", "show settings", _get),
    ("set", "NAME VALUE|default ...", "change settings, all or none", _set),
    ("stage", "NAME VALUE ...|apply|drop", "gather more changes than fit on a line", _stage),
    ("save", "", "keep the settings over a restart", _save),
    ("defaults", "", "take back all but the pack's description", _defaults),
)
