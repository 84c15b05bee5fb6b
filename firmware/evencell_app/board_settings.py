"""The settings table as one board has it."""

from evencell.backstops import limits_for
from evencell.setting import Setting
from evencell.settings import Settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from evencell_app import Board


def defaults(board: "Board") -> Settings:
    """The shared rows, narrowed to what the front end can do, and the front end's own."""
    chip = board.front_end
    shared = Settings()
    algorithm, scan = shared.row("algorithm"), shared.row("scan_ms")
    can = {"off": True, "chip": chip.chip_balancing}
    algorithms = tuple(name for name in algorithm.describe_allowed().split(", ") if can.get(name, chip.host_balancing))
    narrowed = (
        Setting("cells", (chip.min_cells, chip.max_cells), None, shared.row("cells").help),
        Setting("scan_ms", (chip.min_scan_ms, 5000), max(chip.min_scan_ms, shared["scan_ms"]), scan.help),
        Setting("algorithm", algorithms, algorithm.default if chip.host_balancing else algorithms[0], algorithm.help),
    )
    rows = narrowed + chip.settings + getattr(board.circuit, "settings", ())
    if hasattr(board, "can"):
        from evencell import inverter_frames

        rows += inverter_frames.SETTINGS
    return Settings(None, rows)


def check(board: "Board", settings: Settings) -> "Iterator[None]":
    """Raise ValueError if the settings contradict each other or the front end."""
    yield from settings.check()
    if not settings.missing():
        limits = limits_for(settings, settings.text("algorithm") == "chip")
        yield
        board.front_end.check(limits)
        if hasattr(board.circuit, "check"):
            board.circuit.check(settings)
