"""Runs the fault table over each sample, and says what may be switched on."""

from array import array

from evencell import faults, kernels
from evencell.faults import FAULTS, LEVEL_FAULTS
from evencell.plausibility import Plausibility

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from evencell.sample import Sample
    from evencell.settings import Settings

_LEVELS = len(LEVEL_FAULTS)
_LEVEL_BITS = (1 << _LEVELS) - 1
_BAD_DATA = (
    faults.OPEN_WIRE.bit
    | faults.THERMISTOR_OPEN.bit
    | faults.THERMISTOR_SHORTED.bit
    | faults.IMPLAUSIBLE.bit
    | faults.FROZEN.bit
)
_OVERCURRENT = sum(fault.bit for fault in LEVEL_FAULTS if fault.unit == "ma")
_STALE = faults.STALE.bit
_STOPS_CHARGE = faults.bits_that_stop(faults.CHARGE)
_STOPS_DISCHARGE = faults.bits_that_stop(faults.DISCHARGE)
_STOPS_BALANCE = faults.bits_that_stop(faults.BALANCE)


class Levels:
    """The fault table's settings, by Fault.index. Levels carry the fault's sign, so each test is `measure >= level`."""

    def load(self, settings: "Settings") -> "Iterator[None]":
        self.warn = array("i", [0] * _LEVELS)
        self.trip = array("i", [0] * _LEVELS)
        self.hold = array("i", [0] * _LEVELS)
        self.delay_ms = array("i", [fault.delay_ms for fault in FAULTS])
        self.release_ms = array("i", [settings["release_delay_ms"]] * len(FAULTS))
        for level in LEVEL_FAULTS:
            yield
            warn, trip, release = level.level_names()
            self.warn[level.index] = level.sign * settings[warn]
            self.trip[level.index] = level.sign * settings[trip]
            self.hold[level.index] = level.sign * settings[release] + 1
            self.delay_ms[level.index] = settings[level.name + "_delay_ms"]
            if level.unit == "ma":  # opening the switch hides the cause, so the release is really a retry
                self.release_ms[level.index] = settings["overcurrent_retry_ms"]


class Protection:
    """Sets of faults are masks of Fault.bit. check() allocates only in the scan in which a fault trips."""

    def __init__(self, settings: "Settings") -> None:
        self.active = 0
        self.latched = 0
        self.warnings = 0
        self.pending = 0  # the cause is there and the delay is running
        self.charge_ok = False
        self.discharge_ok = False
        self.balance_ok = False
        self.wants_clear = False  # only an alarm latched in the front end holds a fault up

        self._settings = settings
        self._plausibility = Plausibility(settings)
        self._causes = 0
        self._earlier_ms = 0  # the interval before the last
        self._raised = 0
        self._evidence = [""] * len(FAULTS)
        self._timer_ms = array("i", [0] * len(FAULTS))  # towards the trip or, once active, the release
        self._measures = array("i", [0] * _LEVELS)
        self.reload()

    def reload(self, levels: "Levels | None" = None) -> None:
        """Take up changed settings. `levels`, if loaded from them beforehand, make that quick."""
        settings = self._settings
        if levels is None:
            levels = Levels()
            for _ in levels.load(settings):
                pass
        self._warn, self._trip, self._hold = levels.warn, levels.trip, levels.hold
        self._delay_ms, self._release_ms = levels.delay_ms, levels.release_ms
        self._plausibility.reload()
        self._scan_ms = settings["scan_ms"]
        self._knee_mv = settings.chemistry.knee_mv

    def check(self, sample: "Sample") -> None:
        """Judge a summarised sample, and set its `trusted`."""
        alarms = 0
        if sample.fresh:
            if sample.alarms:
                alarms = faults.bits_of_alarms(sample.alarms)
            causes = self._plausibility.causes(sample)
            sample.trusted = not (causes | alarms) & _BAD_DATA
        else:
            causes = 0 if self._raised else _STALE  # a raised fault already names the cause
            sample.trusted = False
        # Bad data neither starts nor ends a level fault.
        causes |= self._level_causes(sample) if sample.trusted else (self._causes | self.active) & _LEVEL_BITS

        if causes or alarms or self.active or self.pending:
            self._run_timers(sample, causes, alarms)
        self._causes = causes
        self._earlier_ms = sample.elapsed_ms

        # What is on may stay on while a delay runs; what is off waits for a clean sample.
        active = self.active
        doubts = active | causes if sample.trusted else -1
        self.charge_ok = not (active if self.charge_ok else doubts) & _STOPS_CHARGE
        self.discharge_ok = not (active if self.discharge_ok else doubts) & _STOPS_DISCHARGE
        self.balance_ok = not (active if self.balance_ok else doubts) & _STOPS_BALANCE

    def _level_causes(self, sample: "Sample") -> int:
        measures = self._measures
        low_mv = sample.low_mv
        measures[0] = sample.high_mv
        measures[1] = -low_mv
        measures[2] = sample.current_ma
        measures[3] = -sample.current_ma
        measures[4] = measures[6] = sample.hottest_c
        measures[5] = measures[7] = -sample.coldest_c
        measures[8] = sample.die_c
        # Below the knee cells spread widely, and charging is the cure, so that part does not count.
        measures[9] = sample.high_mv - max(low_mv, self._knee_mv)

        self.warnings = kernels.reached(measures, self._warn, _LEVELS)
        causes = kernels.reached(measures, self._trip, _LEVELS) if self.warnings else 0
        if self.active:
            causes |= kernels.reached(measures, self._hold, _LEVELS) & self.active
        return causes

    def _run_timers(self, sample: "Sample", causes: int, alarms: int) -> None:
        timer_ms = self._timer_ms
        # A long chain may need more than scan_ms every time, but a single stall says nothing of the next scan.
        period_ms = max(self._scan_ms, min(sample.elapsed_ms, self._earlier_ms))
        due = (causes | alarms | self.active | self.pending) & ~(self._raised | self.latched)
        index = -1
        while due >> index + 1:
            index += 1
            bit = 1 << index
            if not due & bit:
                continue
            if self.active & bit:
                timer_ms[index] = 0 if causes & bit or not sample.fresh else timer_ms[index] + sample.elapsed_ms
                if timer_ms[index] > self._release_ms[index]:
                    self._release(index, alarms & bit)
            elif (causes | alarms) & bit:
                timer_ms[index] = timer_ms[index] + sample.elapsed_ms if self.pending & bit else sample.age_ms
                self.pending |= bit
                # Trip in the last scan inside the delay. A chip's alarm has had its delay already.
                next_ms = timer_ms[index] + period_ms
                if next_ms > self._delay_ms[index] or alarms & bit & _LEVEL_BITS:
                    self._activate(FAULTS[index], self._explain(FAULTS[index], sample, causes & bit))
            else:
                # These drain their timers, so that a pulsed overload or a contact that comes and goes still trips.
                timer_ms[index] -= sample.elapsed_ms // 4 if bit & _BAD_DATA else 2 * sample.elapsed_ms
                if bit & ~(_BAD_DATA | _OVERCURRENT) or timer_ms[index] <= -self._scan_ms:
                    self.pending &= ~bit

    def _activate(self, fault: faults.Fault, evidence: str) -> None:
        self.active |= fault.bit
        self.pending &= ~fault.bit
        self._timer_ms[fault.index] = 0
        self._evidence[fault.index] = evidence
        if fault.latch:
            self.latched |= fault.bit

    def _release(self, index: int, alarmed: int) -> None:
        if not alarmed:
            self.active &= ~(1 << index)
        elif FAULTS[index].latch:
            self._activate(FAULTS[index], self._evidence[index])
        else:
            self.wants_clear = True
            self._timer_ms[index] = self._release_ms[index] - 1000  # ask again each second or so

    def raise_fault(self, fault: faults.Fault, evidence: str) -> None:
        """A fault found elsewhere. It holds until drop_fault() or, if it latches, until clear()."""
        self._activate(fault, evidence)
        if not fault.latch:
            self._raised |= fault.bit
        self.charge_ok &= not fault.stops & faults.CHARGE
        self.discharge_ok &= not fault.stops & faults.DISCHARGE
        self.balance_ok &= not fault.stops & faults.BALANCE

    def drop_fault(self, fault: faults.Fault, at_once: bool = True) -> None:
        """End a raised fault: at once, or after the release delay."""
        if self._raised & fault.bit:
            self._raised &= ~fault.bit
            if at_once:
                self.active &= ~fault.bit

    def clear(self) -> None:
        """End every fault whose cause is gone at the next check, latched or not, without its release delay."""
        for fault in faults.in_mask(self.active):
            if not (fault.latch and self._causes & fault.bit):
                self.latched &= ~fault.bit
                self._timer_ms[fault.index] = self._release_ms[fault.index] + 1

    def evidence(self, fault: faults.Fault) -> str:
        """What was seen when an active fault tripped."""
        return self._evidence[fault.index]

    def reason(self, fault: faults.Fault, sample: "Sample") -> str:
        """Why an active or warning fault is so, with the value and the limit."""
        if isinstance(fault, faults.LevelFault):
            warn, _, release = fault.level_names()
            now = self._measure(fault, sample)
            if not self.active & fault.bit:
                return f"{now}, warning level {self._level(warn)}"
            return f"{self._evidence[fault.index]}; now {now}, releases at {self._level(release)}"
        evidence = self._evidence[fault.index]
        text = f"{fault.help}: {evidence}" if evidence else fault.help
        return text + "; latched until 'clear'" if self.latched & fault.bit else text

    def _explain(self, fault: faults.Fault, sample: "Sample", seen_by_us: int) -> str:
        if not isinstance(fault, faults.LevelFault):
            return self._plausibility.evidence(fault, sample)
        if not seen_by_us:
            return "the chip tripped at its own level, which 'limits' shows"
        return f"{self._measure(fault, sample)}, limit {self._level(fault.level_names()[1])}"

    def _measure(self, fault: faults.LevelFault, sample: "Sample") -> str:
        what = fault.help
        if fault.index < 2:
            what = f"cell {(sample.low_cell if fault.index else sample.high_cell) + 1}"
        unit = self._settings.row(fault.level_names()[1]).unit
        return f"{what} at {fault.sign * self._measures[fault.index]} {unit}"

    def _level(self, name: str) -> str:
        return f"{self._settings[name]} {self._settings.row(name).unit}"
