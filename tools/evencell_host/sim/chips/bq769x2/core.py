"""The chip behind its registers: its modes, and what it does by itself as time passes."""

from collections import Counter
from collections.abc import Callable
from enum import Enum, auto

from evencell_host.sim.chips.bq769x2.balancer import CB_NOSLEEP, CB_SLEEP, Balancer
from evencell_host.sim.chips.bq769x2.bleeders import Bleeders
from evencell_host.sim.chips.bq769x2.design import Design
from evencell_host.sim.chips.bq769x2.fets import NEVER_US, Fets
from evencell_host.sim.chips.bq769x2.memory import Memory, Settings
from evencell_host.sim.chips.bq769x2.meter import Meter
from evencell_host.sim.chips.bq769x2.protections import COV, CUV, HWDF, Protections, out_of_range
from evencell_host.sim.harness import Harness
from evencell_host.sim.wires import Wires

FULL_ACCESS, UNSEALED, SEALED = 1, 2, 3
START_US = 250_000  # from reset or DEEPSLEEP to the first scan

_WAKE, _ADSCAN, _CB, _XDSG, _XCHG, _FULLSCAN = 0x01, 0x02, 0x04, 0x20, 0x40, 0x80
_INITCOMP, _INITSTART, _SFALERT, _SSA, _SSBC = 0x200, 0x400, 0x1000, 0x4000, 0x8000


class Mode(Enum):
    STARTING = auto()
    RUNNING = auto()  # NORMAL or SLEEP
    CONFIG_UPDATE = auto()
    DEEPSLEEP = auto()
    SHUTDOWN = auto()


class Core:
    def __init__(self, wires: Wires, harness: Harness, design: Design, on_fets: Callable[[bool, bool], None]) -> None:
        self.design = design
        self._wires = wires
        self._harness = harness
        self._on_fets = on_fets
        self.misuse: Counter[str] = Counter()
        self.now_us = self._sensed_us = wires.now_us
        self.registers = bytearray(0x80)
        self.meter = Meter(harness, design, self.registers)
        self.bleeders = Bleeders(harness, design)
        self.balancer = Balancer(self.meter, self.now_us)
        self.fets = Fets(design)
        self.reset(silent_us=0, start_us=0)

    # Time

    def catch_up(self) -> None:
        """Do what has fallen due, each thing at its own moment."""
        now_us = self._wires.now_us
        while True:
            due_us = min(self.task_us, self._start_us, self.fets.predischarge_end_us)
            if due_us > now_us:
                break
            self.now_us = due_us
            if due_us == self.task_us:
                self.finish_task()
            elif due_us == self._start_us:
                self._run()
            self.drive_fets()
        self.now_us = now_us

    def begin_task(self, duration_us: int, task: Callable[[], None]) -> None:
        """The chip works on one subcommand at a time."""
        self.task_us, self._task = self.now_us + duration_us, task

    def finish_task(self) -> None:
        self.task_us = NEVER_US
        self._task()

    def hear_host(self) -> None:
        self._heard_us = self.now_us
        if self.protections.status & HWDF:
            self.protections.status &= ~HWDF
            self.drive_fets()

    # Modes

    def reset(self, silent_us: int, start_us: int = START_US) -> None:
        self.memory = Memory()
        self.registers[:] = bytes(0x80)
        self.bus, self.crc = self.design.bus, self.design.crc
        self.answers_from_us = self.now_us + silent_us
        self.security = FULL_ACCESS
        self.was_reset = True
        self.alarms = self.balancer.level_mv = 0
        self.task_us = NEVER_US
        self._awake_until_us = 0
        self.balancer.zero_timers()
        self.load_settings(start_us)

    def load_settings(self, start_us: int = 0) -> None:
        self.settings = settings = Settings(self.memory, self.design)
        self.protections = Protections(self.memory, settings)  # active faults are forgotten
        self.meter.configure(settings)
        self.fets.configure(settings)
        self.sleep_allowed = settings.sleep_allowed
        self.alarm_mask = settings.alarm_mask
        self.start(start_us)
        self.balancer.configure(settings, self.now_us)
        self.misuse.update(f"setting 0x{address:04X} out of range" for address in out_of_range(self.memory))
        if settings.balancing_config & (CB_SLEEP | CB_NOSLEEP) == CB_NOSLEEP:
            self.misuse["CB_NOSLEEP without CB_SLEEP"] += 1

    def halt(self, mode: Mode) -> None:
        self.mode = mode
        self.asleep = False
        self._start_us = self._scan_us = NEVER_US
        self.balancer.stop(self.now_us)
        self.drive_fets()

    def start(self, delay_us: int) -> None:
        """Measure, protect and close the FETs, after the delay and a first scan."""
        self.halt(Mode.STARTING)
        self._start_us = self.now_us + delay_us + self.settings.loop_us
        self.alarms |= _INITSTART & self.alarm_mask

    def skip_start(self) -> None:
        """As if power had come on long ago."""
        self._run()
        self.sense()
        self.drive_fets()

    def _run(self) -> None:
        self.mode = Mode.RUNNING
        self._start_us = NEVER_US
        self._heard_us = self._sensed_us = self._scan_us = self.now_us
        self._scans = 2  # the first is a full one
        self.alarms |= _INITCOMP & self.alarm_mask
        self.meter.look(0.0, self.bleeders, 0)
        self.meter.convert(0.0)

    def shut_down(self) -> None:
        self.halt(Mode.SHUTDOWN)
        self.task_us = self.answers_from_us = NEVER_US

    def wake_from_sleep(self) -> None:
        if self.asleep:
            self.asleep = False
            self._awake_until_us = self.now_us + self.settings.sleep_hysteresis_s * 1_000_000
            self._scan_us = self.now_us + self.settings.loop_us
            self.alarms |= _WAKE & self.alarm_mask
            self.drive_fets()

    def drive_fets(self) -> None:
        fets = self.fets
        fets.drive(self.now_us, self.mode is Mode.RUNNING, self.asleep, self.protections, self.meter.stack_mv)
        self._on_fets(fets.charge, fets.discharge)

    # Measuring and protecting

    def sense(self) -> None:
        now_us, meter, settings, balancer = self.now_us, self.meter, self.settings, self.balancer
        previous_us, self._sensed_us = self._sensed_us, now_us
        if self.mode is not Mode.RUNNING:
            return
        meter.look((now_us - previous_us) / 1e6, self.bleeders, balancer.mask.bit_count())
        if meter.stack_mv < settings.shutdown_stack_mv or 0 < settings.shutdown_cell_mv > meter.lowest_mv:
            self.shut_down()
            return
        self._protect(previous_us)
        fresh = not self.asleep or now_us >= self._scan_us
        if fresh and self._harness.frozen_mv is None:
            meter.convert(self.fets.load_share(now_us))
        self._count_scans()
        balancer.supervise(now_us, self.asleep)
        if self.sleep_allowed:
            self._sleep_or_wake()
        if self.alarm_mask & (_CB | _XCHG | _XDSG | _SFALERT | _SSA | _SSBC):
            self._latch_conditions()

    def _protect(self, previous_us: int) -> None:
        protections, meter = self.protections, self.meter
        before = protections.status
        exceeded = protections.exceeded(meter)
        if exceeded or before or protections.alert:
            new = exceeded & (CUV | COV) & ~before & ~protections.alert
            if new and self.balancer.mask:
                if previous_us // 1_000_000 == self.now_us // 1_000_000:
                    exceeded &= ~(new & self._hidden_by_balancing())
                if exceeded & new:
                    self.balancer.stop(self.now_us)
            pack_drop_mv = meter.stack_mv * (1 - self.fets.load_share(self.now_us))
            protections.step((self.now_us - previous_us) / 1e6, exceeded, meter, pack_drop_mv)
        if 0 < protections.watchdog_us <= self.now_us - self._heard_us:
            protections.status |= HWDF
        if protections.status != before:
            self.wake_from_sleep()
            self.drive_fets()

    def _hidden_by_balancing(self) -> int:
        """CUV on a balanced cell and COV on its neighbours are checked only once a second."""
        mask, input_mv, inputs = self.balancer.mask, self.meter.input_mv, self.settings.inputs
        neighbours = mask << 1 | mask >> 1
        cuv_hidden = all(mask >> bit & 1 for bit in inputs if input_mv[bit] <= self.protections.cuv_mv)
        cov_hidden = all(neighbours >> bit & 1 for bit in inputs if input_mv[bit] >= self.protections.cov_mv)
        return CUV * cuv_hidden | COV * cov_hidden

    def _sleep_or_wake(self) -> None:
        busy = (
            abs(self.meter.current_ma) >= self.settings.sleep_ma
            or self.protections.alert
            or (self.balancer.mask and self.balancer.keeps_awake)
        )
        if busy:
            self.wake_from_sleep()
        elif not self.asleep and self.now_us >= self._awake_until_us:
            self.asleep = True
            self._scan_us = self.now_us + self._scan_period_us()
            self.drive_fets()

    # Alarms

    def _scan_period_us(self) -> int:
        if self.asleep:
            return max(1, self.settings.sleep_scan_s) * 1_000_000
        return self.settings.balancing_loop_us if self.balancer.mask else self.settings.loop_us

    def _count_scans(self) -> None:
        if self.now_us < self._scan_us:
            return
        period_us = self._scan_period_us()
        scans = (self.now_us - self._scan_us) // period_us + 1
        self._scan_us += scans * period_us
        full, self._scans = divmod(self._scans + scans, 3)
        if self._harness.frozen_mv is None:
            self.alarms |= (_ADSCAN | _FULLSCAN if full or self.asleep else _ADSCAN) & self.alarm_mask

    def _latch_conditions(self) -> int:
        """Returns those present now."""
        status = self.protections.status
        conditions = (
            (_CB if self.balancer.mask else 0)
            + (0 if self.fets.charge else _XCHG)
            + (0 if self.fets.discharge else _XDSG)
            + (_SFALERT if self.protections.alert else 0)
            + (_SSA if status & 0xFF else 0)
            + (_SSBC if status >> 8 else 0)
        )
        self.alarms |= conditions & self.alarm_mask
        return conditions

    def update_alarms(self) -> int:
        """Bring the latched alarms up to now. Returns Alarm Raw, whose scan bits stay set and so prove nothing."""
        if not self.asleep:
            self._count_scans()
        self.balancer.count_to(self.now_us)
        scanning = _INITCOMP | _FULLSCAN | _ADSCAN if self.mode is Mode.RUNNING else 0
        return self._latch_conditions() | _INITSTART | scanning
