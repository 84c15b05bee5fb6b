"""The three tasks that run the pack: scan, protect and balance."""

import asyncio
from time import ticks_add, ticks_diff, ticks_ms

from micropython import const

from evencell import faults, operating_limits
from evencell.backstops import limits_for
from evencell.balancing.balancer import Balancer
from evencell.bleeder_watch import BleederWatch
from evencell.gauge import Gauge
from evencell.protection import Levels, Protection
from evencell.sample import Sample
from evencell_app import board_settings, collector
from evencell_app.port import FrontEndPort
from evencell_app.timing import collect_garbage, scan_wants_collection, schedule, spread
from evencell_app.watchdog import BALANCING, PROTECTION, SCAN

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Mapping

    from evencell.limits import Limits
    from evencell.settings import Settings
    from evencell_app import Board
    from evencell_app.keeper import Keeper
    from evencell_app.watchdog import Watchdog

_PAUSE_EARLY_MS = const(20)  # a pause that began late would cost a whole further scan


class _Change:
    """New settings, and what is slow to work out from them, so that adopting them hardly delays a scan."""

    def __init__(self, settings: "Settings") -> None:
        self.settings = settings
        self.levels = Levels()

    def prepare(self) -> "Iterator[None]":
        self.limits = limits_for(self.settings, self.settings.text("algorithm") == "chip")
        yield from self.levels.load(self.settings)


class Bms:
    def __init__(self, board: "Board", keeper: "Keeper", watchdog: "Watchdog") -> None:
        self.board = board
        self.keeper = keeper
        self.settings = keeper.settings
        self.protection = Protection(self.settings)
        self.port = FrontEndPort(board.front_end, self.protection)
        self.hold_charge = False  # by the user's command
        self.hold_discharge = False
        self.charge_on = False
        self.discharge_on = False
        self.inverter_link: str | None = None  # how it goes, on a board that has one

        self._watchdog = watchdog
        self._sampled = asyncio.Event()
        self._checked = asyncio.Event()
        self._deadline = ticks_ms()
        self._checks = 0
        self._chip_may_balance = False
        self._change: _Change | None = None
        self._pack: list[object] = []
        self._reload()

    async def scan(self) -> None:
        self._watchdog.start(self._scan_ms)
        self._deadline = ticks_ms()
        elapsed_ms = 0
        while True:
            skipped_ms = max(ticks_diff(ticks_ms(), self._deadline), 0) // self._scan_ms * self._scan_ms
            if skipped_ms:  # a flash write, say, held everything up: that time lies before this scan
                self._deadline = ticks_add(self._deadline, skipped_ms)
                elapsed_ms += skipped_ms
            if self._change:
                self._adopt(self._change)
                self._watchdog.start(self._scan_ms)
                await asyncio.sleep_ms(0)
            sample = self.sample
            sample.elapsed_ms = elapsed_ms
            self.port.begin(sample, self._settle_ms)
            while wait_ms := self.port.read(sample):
                await asyncio.sleep_ms(wait_ms)
            if sample.fresh:
                sample.current_ma -= self._offset_ma
            schedule.check_waits = True
            self._sampled.set()
            self._watchdog.report(SCAN)

            # Deadlines are absolute, so lateness never adds up. Those already missed are skipped.
            late_ms = ticks_diff(ticks_ms(), self._deadline)
            elapsed_ms = (max(late_ms, 0) // self._scan_ms + 1) * self._scan_ms
            self._deadline = schedule.next_scan_ms = ticks_add(self._deadline, elapsed_ms)
            await asyncio.sleep_ms(elapsed_ms - late_ms)

    async def protect(self) -> None:
        while True:
            await self._sampled.wait()
            self._sampled.clear()
            self.check()
            schedule.check_waits = False
            self._checked.set()
            self._watchdog.report(PROTECTION)
            collector.plug_gaps()

    def check(self) -> None:
        """Judge the sample, set the outputs, and count the charge. Allocates nothing in steady state."""
        sample, protection = self.sample, self.protection
        protection.check(sample)
        if self._by_chip and self._chip_may_balance != protection.balance_ok and self.port.chip.has_switches:
            self.program()
        self._drive_switches()
        self.balancer.supervise(sample, protection.balance_ok)
        if not self.balancer.running:
            self.port.set_balancing(None)
        if protection.wants_clear:
            protection.wants_clear = False
            self.port.clear_faults()
        self.gauge.count(sample)
        self.keeper.watch(self)
        self._checks = self._checks + 1 & 0xFFFF

    def _drive_switches(self) -> None:
        sample, port = self.sample, self.port
        charge = self.protection.charge_ok and not self.hold_charge
        discharge = self.protection.discharge_ok and not self.hold_discharge
        port.set_switches(charge, discharge)
        self.charge_on, self.discharge_on = sample.charge_on, sample.discharge_on
        if port.chip.has_switches:
            # The sample shows the switches as they were before this command; trust it only if nothing changed.
            if port.just_programmed or charge != sample.may_charge or discharge != sample.may_discharge:
                self.charge_on, self.discharge_on = charge, discharge
            sample.may_charge, sample.may_discharge = charge, discharge
        if not port.ready:
            self.charge_on = self.discharge_on = False

    def charge_limit_mv(self) -> int:
        return operating_limits.charge_limit_mv(self.settings, self.sample, self.charge_on)

    def charge_limit_ma(self) -> int:
        return operating_limits.charge_limit_ma(self.settings, self.sample, self.charge_on * self.port.most_ma(True))

    def discharge_limit_ma(self) -> int:
        ceiling_ma = self.discharge_on * self.port.most_ma(False)
        return operating_limits.discharge_limit_ma(self.settings, self.sample, ceiling_ma)

    async def balance(self) -> None:
        while True:
            await self._checked.wait()
            self._checked.clear()
            self._watchdog.report(BALANCING)
            if scan_wants_collection():
                await collect_garbage()
            if self.gauge.due:
                await self._work(self.gauge.refine(self.sample))
                await self._work(self.bleeders.look(self.sample, self.keeper.uptime_s))
            if self.bleeders.testing and self.bleeders.test:
                await self._work(self.bleeders.test.step(self.sample))
            if self.balancer.ms_to_decision <= 0 and self.sample.quiet and self.sample.trusted:
                self.balancer.limiter.duty_pct = self.port.chip.bleed_duty_pct
                overvoltage = bool(self.protection.active & faults.CELL_OVERVOLTAGE.bit)
                await self._work(self.balancer.decide(self.sample, overvoltage))
            if not self.balancer.running:
                self.port.set_balancing(None)
                continue

            # Bleeding disturbs the readings, so it pauses just before the scan that the next decision uses.
            to_scan_ms = ticks_diff(self._deadline, ticks_ms())
            later_scans = max(self.balancer.ms_to_decision - 1, 0) // self._scan_ms
            to_pause_ms = to_scan_ms + later_scans * self._scan_ms - self._settle_ms - _PAUSE_EARLY_MS
            self.port.set_balancing(self.balancer.chosen if to_pause_ms > 0 else None)
            if 0 < to_pause_ms < to_scan_ms:
                await asyncio.sleep_ms(to_pause_ms)
                self.port.set_balancing(None)

    async def _work(self, steps: "Iterator[None]") -> None:
        """Slow work counts as a report while it gets on, and is dropped if another pack is described meanwhile."""
        pack = self._pack

        def go_on() -> bool:
            self._watchdog.report(BALANCING)
            return self._pack is pack

        await spread(steps, go_on)

    async def next_check(self) -> None:
        """Wait until a scan that has not yet begun has been checked and acted on."""
        if self.keeper.safe_mode:
            return
        under_way = ticks_diff(self._deadline, ticks_ms()) <= 0 or self._sampled.is_set()
        seen = self._checks
        while self._checks - seen & 0xFFFF <= under_way:
            await asyncio.sleep_ms(max(ticks_diff(self._deadline, ticks_ms()), 0) + 10)

    async def first_check(self) -> None:
        while not (self._checks or self.keeper.safe_mode):
            await asyncio.sleep_ms(10)

    async def change_settings(self, changes: "Mapping[str, object]") -> bool:
        """Make all of the changes between two scans, or raise ValueError and make none.

        True if the switches opened for a moment, because the front end had to be programmed again.
        """
        candidate = self.settings.changed(changes)
        await spread(board_settings.check(self.board, candidate))
        change = _Change(candidate)
        await spread(change.prepare())
        was_on, taken = self.charge_on or self.discharge_on, self.port.taken
        if self.keeper.safe_mode:
            self._adopt(change)
        else:
            self._change = change
            await self.next_check()
        return was_on and self.port.chip.has_switches and self.port.taken is not taken

    def _adopt(self, change: _Change) -> None:
        self._change = None
        self.settings.chosen = change.settings.chosen
        self.protection.reload(change.levels)
        self._reload(change.limits)

    def _reload(self, limits: "Limits | None" = None) -> None:
        settings = self.settings
        self._scan_ms = settings["scan_ms"]
        self._settle_ms = settings["balance_settle_ms"]
        self._offset_ma = settings["current_offset_ma"]
        self._by_chip = settings.text("algorithm") == "chip"

        if settings.describe_pack() == self._pack:
            self.gauge.reload()
            self.balancer.reload()
        else:
            self._pack = settings.describe_pack()
            self.sample: Sample = Sample(settings["cells"])
            self.gauge: Gauge = Gauge(settings)
            circuit = self.board.circuit
            self.balancer: Balancer = getattr(circuit, "balancer", Balancer)(settings, circuit, self.gauge)
            self.bleeders: BleederWatch = BleederWatch(settings, circuit, self.gauge, self.balancer, self.protection)
            self.keeper.restore(self)

        if settings.missing():
            advice = "set " + ", ".join(settings.missing()) + ", then save"
            trouble = "" if self.keeper.safe_mode else self.port.probe(limits_for(settings, False))
            self.protection.raise_fault(faults.UNCONFIGURED, f"{advice}; also, {trouble}" if trouble else advice)
        else:
            self.protection.drop_fault(faults.UNCONFIGURED)
        self.program(limits)

    def program(self, limits: "Limits | None" = None) -> None:
        """Bring the front end into line with the settings. `limits` may have been worked out from them already."""
        # A chip that runs its own switches runs its own protection too, and keeps its settings in flash.
        self._chip_may_balance = self.protection.balance_ok
        by_chip = self._by_chip and (self._chip_may_balance or not self.port.chip.has_switches)
        usable = not (self.settings.missing() or self.keeper.settings_damaged)
        if usable and not (limits and limits.chip_balancing == by_chip):
            limits = limits_for(self.settings, by_chip)
        self.port.program(limits if usable else None)
