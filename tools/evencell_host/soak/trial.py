"""One run of the campaign. Its seed decides everything."""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

from evencell.settings import Settings
from evencell_host import paths
from evencell_host.sim import Bench
from evencell_host.sim.chips.bq769x2 import Bq769x2
from evencell_host.sim.injection import INJECTIONS, inject, mend
from evencell_host.sim.interpreters import FirmwareError
from evencell_host.soak import mix
from evencell_host.soak.referee import BreachError, Referee

_EVENTS = 11
_MOST_SCANS_APART = 14
_CRASHES = ("hang", "exception", "memory_error")
_MOST_CRASHES = 2  # a third is a crash loop, which ends in safe mode
_LOOKS = ("status", "status --json", "cells", "faults", "log", "limits", "get balance*", "register 0x14 2", "nonsense")
_ORDERS = ("clear", "zero", "selftest start 10", "selftest stop", "balance stop", "stream 2", "stream off")


@dataclass
class Outcome:
    seed: int
    board: str
    breach: str = ""  # empty if every check held
    story: list[str] = field(default_factory=list)
    provoked: Counter[str] = field(default_factory=Counter)
    seconds: float = 0


def run_trial(seed: int) -> Outcome:
    trial = _Trial(seed)
    outcome = trial.outcome
    try:
        with trial.bench:
            trial.play()
    except BreachError as error:
        outcome.breach = str(error)
    except (FirmwareError, RuntimeError) as error:
        outcome.breach = f"crash: {error}"
    outcome.provoked, outcome.seconds = trial.referee.provoked, trial.bench.time_s
    return outcome


class _Trial:
    def __init__(self, seed: int) -> None:
        self._rng = rng = Random(seed)
        boards = paths.board_names()
        name = boards[seed % len(boards)]
        self._pack = pack = mix.draw_pack(rng, name)
        settings = mix.draw_settings(rng, name, pack)
        self.referee = Referee(pack, mix.load_board(name)[0], settings)
        self.bench = self.referee.bench = Bench(name, settings.chosen, pack=self.referee)
        self.bench.bus_faults.rng.seed(seed)
        self.bench.mcu.tick_offset_us = ((1 << 30) - rng.randrange(60_000)) * 1000  # the ticks wrap within a minute
        self.outcome = Outcome(seed, name)
        self._restarts = self._crashes = 0
        self._bleeder_broke = False
        self._tell(f"cells at {', '.join(f'{soc:.0f}' for soc in pack.soc_pct)} %; {settings.chosen}")

    @property
    def _settings(self) -> Settings:
        return self.referee.settings or self.referee.saved

    def _tell(self, what: str) -> None:
        self.outcome.story.append(f"{self.bench.time_s:9.3f} s  {what}")

    def _type(self, line: str) -> str:
        self._tell(f"> {line}")
        return self.bench.console(line)

    def _run_scans(self, scans: float) -> None:
        self.bench.run(scans * self._settings["scan_ms"] / 1000)

    def play(self) -> None:
        events: dict[Callable[[], None], int] = {
            self._connect: 6,
            self._change_temperature: 2,
            self._bleed_by_hand: 3,
            self._command: 3,
            self._change_settings: 2,
            self._break_something: 4,
            self._mend: 3,
            self._flood: 1,
            self._restart: 1,
        }
        for event in (self._connect, *self._rng.choices(list(events), list(events.values()), k=_EVENTS)):
            event()
            self._run_scans(self._rng.uniform(0, _MOST_SCANS_APART))
        self._check_recovery()

    def _connect(self) -> None:
        rng, pack = self._rng, self._pack
        current_ma = round(pack.capacity_mah * rng.choice((0, 0.2, 1, 1, 2.2, -0.2, -1, -1, -2, -3.6)))
        charger_mv = self._settings.chemistry.full_mv + rng.choice((0, 0, 150, 400))
        self._tell(f"charger of {current_ma} mA and {charger_mv} mV" if current_ma > 0 else f"load of {-current_ma} mA")
        if current_ma > 0:
            pack.charge(current_ma, charger_mv)
        else:
            pack.discharge(current_ma)

    def _change_temperature(self) -> None:
        self._pack.temp_c = self._rng.choice((-24, -8, 25, 25, 25, 49, 58, 66))
        self._tell(f"{self._pack.temp_c} C")

    def _bleed_by_hand(self) -> None:
        cells = self._rng.sample(range(1, self._pack.cells + 1), self._rng.randint(1, min(self._pack.cells, 12)))
        self._type(f"balance {','.join(map(str, cells))} {self._rng.choice((5, 60, 600))}")

    def _command(self) -> None:
        rng = self._rng
        switch = f"switch {rng.choice(('charge', 'discharge', 'both'))} {rng.choice(('off', 'auto', 'auto'))}"
        self._type(rng.choice((*_LOOKS, *_ORDERS, switch, switch, switch)))

    def _change_settings(self) -> None:
        settings = self._settings
        changes = mix.draw_changes(self._rng, settings, 0.12)
        self.referee.adopt(None)
        if not self._type("set " + " ".join(f"{name} {value}" for name, value in changes.items())).startswith("error:"):
            settings = settings.changed(changes)
        self.referee.adopt(settings)
        if self._rng.random() < 0.5 and not self._type("save").startswith("error:"):
            self.referee.saved = settings

    def _break_something(self) -> None:
        name, cell = self._rng.choice(sorted(INJECTIONS)), self._rng.randrange(self._pack.cells - 1)
        if name in _CRASHES and self._crashes == _MOST_CRASHES:
            return
        self._tell(f"inject {name}" + (f" {cell + 1}" if INJECTIONS[name].takes_cell else ""))
        self._bleeder_broke |= name.endswith("_bleeder")
        self._restarts += name in (*_CRASHES, "power_cut")
        self.referee.power_lost = name in ("power_cut", "chip_reset")
        inject(self.bench, name, cell)
        if name in _CRASHES:
            self._crashes += 1
            self.referee.hung = name == "hang"
            self._await(lambda: self.bench.mcu.resets == self._restarts, f"restart after {name}")
            self._await_prompt()

    def _await(self, done: Callable[[], bool], what: str) -> None:
        give_up_s = self.bench.time_s + 30
        while not done():
            if self.bench.time_s > give_up_s:
                raise BreachError(f"crash: no {what} in 30 s")
            self.bench.run(0.25)

    def _await_prompt(self) -> None:
        self.bench.read()
        self.bench.write(b"\x15version\r")
        self._await(lambda: b"evencell" in self.bench.mcu.serial_out.partition(b"version\r\n")[2], "console")
        self.bench.run(0.05)

    def _mend(self) -> None:
        self._tell("mend")
        mend(self.bench)
        if self._rng.random() < 0.7:
            self._type("clear")

    def _flood(self) -> None:
        rng, mcu = self._rng, self.bench.mcu
        mcu.host_reads = rng.random() < 0.5
        self._tell("flood the console" + ("" if mcu.host_reads else ", and read nothing"))
        self.bench.write(rng.randbytes(200).replace(b"\x03", b"") + b"x" * 270 + b"\rstatus\rcells\r")
        self._run_scans(rng.uniform(0, _MOST_SCANS_APART))
        mcu.host_reads = True
        self._await_prompt()

    def _restart(self) -> None:
        bench = self.bench
        if self._rng.random() < 0.5:
            self._restarts += 1
            self._type("reboot")
            return
        self._tell("Ctrl-C, then Ctrl-D")
        bench.interrupt()
        self._run_scans(3)
        self.referee.adopt(self.referee.saved)
        bench.write(b"\x04")
        self._await_prompt()

    def _check_recovery(self) -> None:
        """With every fault mended, a pack that is inside its limits is back in use."""
        bench, pack, settings = self.bench, self._pack, self._settings
        self._tell("mend, rest at 25 C")
        mend(bench)
        pack.rest()
        if isinstance(bench.chip, Bq769x2) and bench.chip.mode == "SHUTDOWN":  # its stack sagged under 6 V
            bench.chip.attach_charger()
        pack.temp_c = 25
        self._type("switch both auto")
        for _ in range(2):  # bad data hides what is behind it
            bench.run(1.5)
            self._run_scans(2)
            self._type("clear")
        bench.run(2)
        self._run_scans(2)
        faults = json.loads(self._type("faults --json"))
        if bench.mcu.resets != self._restarts:
            raise BreachError(f"crash: {bench.mcu.resets} restarts for {self._restarts} causes; {self._type('log')}")
        if not self._bleeder_broke and "bleeder_" in (log := self._type("log")):
            raise BreachError(f"false_alarm in the log: {log}")
        low_mv, high_mv = min(pack.true_cell_mv), max(pack.true_cell_mv)
        inside = (
            low_mv > settings["cell_undervoltage_release_mv"] + 100
            and high_mv < settings["cell_overvoltage_release_mv"] - 100
            and high_mv - low_mv < settings["cell_spread_warn_mv"]
        )
        self.referee.provoked["recovery"] += inside
        if inside and (faults["faults"] or not (bench.chip.charge_on and bench.chip.discharge_on)):
            raise BreachError(f"recovery did not come: {faults['reasons'] or 'a switch is open, with no fault'}")
