"""What must outlast a restart: the bounded log, latched faults, held switches and the count of crashes in a row."""

import machine
from micropython import const

from evencell_app import storage

_MAX_ENTRIES = const(24)
_MAX_TEXT = const(120)
_CRASH_LOOP = const(3)


class Journal:
    """An entry is [boot, seconds since that boot, name, text]."""

    def __init__(self) -> None:
        self.boot = 1
        self.uptime_s = 0
        self.entries: list[list[int | str]] = []
        self.latched: dict[str, str] = {}  # what was seen, by the fault's name
        self.holds = (False, False)  # charge, discharge
        self.crashes = 0
        self.unsaved = True

    def load(self) -> None:
        """Read the log, and judge how the last run ended."""
        record = storage.load("log")
        if record is None:
            return
        try:
            entries = [[int(boot), int(at_s), str(name), str(text)] for boot, at_s, name, text in record["entries"]]
            boot, crashes, ending = int(record["boot"]), int(record["crashes"]), record["ending"]
            self.latched = {name: str(text) for name, text in record["latched"].items()}
            self.holds = bool(record["hold_charge"]), bool(record["hold_discharge"])
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            raise storage.StorageError("log is damaged: wrong contents")
        self.entries, self.boot = entries[-_MAX_ENTRIES:], boot + 1  # type: ignore[assignment]
        hung = ending == "running" and machine.reset_cause() == machine.WDT_RESET
        if hung:
            self.add("watchdog", "a task stopped reporting, and the watchdog restarted the board")
        self.crashes = crashes + 1 if hung or ending == "crashed" else 0

    @property
    def crash_loop(self) -> bool:
        return self.crashes >= _CRASH_LOOP

    def add(self, name: str, text: str) -> None:
        self.entries.append([self.boot, self.uptime_s, name, text[:_MAX_TEXT]])
        if len(self.entries) > _MAX_ENTRIES:
            self.entries.pop(0)
        self.unsaved = True

    def save(self, ending: str = "running") -> None:
        """`ending` tells the next boot how this run ended: running, stopped or crashed."""
        storage.save(
            "log",
            {
                "boot": self.boot,
                "crashes": self.crashes,
                "ending": ending,
                "entries": self.entries,
                "latched": self.latched,
                "hold_charge": self.holds[0],
                "hold_discharge": self.holds[1],
            },
        )
        self.unsaved = False
