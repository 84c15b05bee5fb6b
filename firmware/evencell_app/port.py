"""The app's one door to the front end. Any failure there ends with the outputs off and a named fault."""

from time import ticks_diff, ticks_ms

from micropython import const

from evencell import faults
from evencell_bfe import FrontEndError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.limits import Limits
    from evencell.protection import Protection
    from evencell.sample import Sample
    from evencell_bfe import FrontEnd

_READ_TRIES = const(3)
_RETRY_MS = const(20)
_LONG_QUIET_MS = const(60_000)
_ANY_MA = const(10_000_000)


class FrontEndPort:
    def __init__(self, chip: "FrontEnd", protection: "Protection") -> None:
        self.chip = chip
        self.taken: dict[str, int] = {}  # the limits as the chip really has them
        self.ready = False  # the chip is programmed, and has not failed since
        self.just_programmed = False  # in this scan, which opened the switches
        self._protection = protection
        self._limits: Limits | None = None
        self._failed_reads = 0
        self._first_error: FrontEndError | None = None
        self._fault: faults.Fault | None = None  # raised here, and held until a read succeeds
        self._balancing: bytearray | None = None
        self._clocked_at = self._began_at = ticks_ms()
        self._on_ms = 0
        self._off_ms = _LONG_QUIET_MS

    def program(self, limits: "Limits | None") -> None:
        """Have the chip take these limits before the next read, unless it has them. None: leave it stopped."""
        if not (limits and self._limits and limits.__dict__ == self._limits.__dict__):
            self._limits = limits
            if self.ready or not limits:
                self._stop()

    def probe(self, limits: "Limits") -> str:
        """What is wrong with the chip, if anything, on a board that has no pack described yet."""
        try:
            self.chip.configure(limits)
        except FrontEndError as error:
            return str(error)
        finally:
            self._stop()
        return ""

    def most_ma(self, charging: bool) -> int:
        """The current that stays clear of the chip's own trips, which may lie far below the firmware's."""
        ceiling_ma = self.taken.get("charge_ma" if charging else "discharge_ma", _ANY_MA)
        return min(ceiling_ma, _ANY_MA if charging else self.taken.get("short_circuit_ma", _ANY_MA)) * 4 // 5

    def begin(self, sample: "Sample", settle_ms: int) -> None:
        """Start a scan: note how balancing has disturbed it."""
        self._clock_balancing()
        by_chip = self._limits is not None and self._limits.chip_balancing
        sample.balancing_ms = sample.elapsed_ms if by_chip else self._on_ms
        sample.quiet = self._off_ms >= settle_ms
        self._on_ms = 0
        self.just_programmed = False
        self._began_at = self._clocked_at

    def read(self, sample: "Sample") -> int:
        """Return 0 when the scan is over, with `sample.fresh` set, or the ms to wait before calling again."""
        try:
            if not self.ready and not self._configure():
                sample.fresh = False
                return 0
            wait_ms = self.chip.read(sample)
        except FrontEndError as error:
            self._failed_reads += 1
            self._first_error = self._first_error or error  # the later ones only follow from it
            if self.ready and self._failed_reads < _READ_TRIES:
                return _RETRY_MS
            self.fail(self._first_error)
            sample.fresh = False
            return 0
        if not wait_ms:
            self._failed_reads = 0
            self._first_error = None
            sample.fresh = True
            sample.age_ms = self.chip.reading_age_ms + ticks_diff(ticks_ms(), self._began_at)
            sample.summarise()
            if self._fault:
                self._protection.drop_fault(self._fault, at_once=False)
                self._fault = None
        return wait_ms

    def _configure(self) -> bool:
        if self._limits:
            self._balancing = None
            self.taken = self.chip.configure(self._limits)
            self.ready = self.just_programmed = True
        return self.ready

    def set_switches(self, charge: bool, discharge: bool) -> None:
        if self.ready and self.chip.has_switches:
            try:
                self.chip.set_switches(charge, discharge)
            except FrontEndError as error:
                self.fail(error)

    def set_balancing(self, cells: bytearray | None) -> None:
        """None stops it. Giving the same object again costs nothing."""
        if cells is self._balancing or not self.ready:
            return
        self._clock_balancing()
        previous, self._balancing = self._balancing, cells
        try:
            self.chip.set_balancing(cells or bytearray(len(previous or b"")))
        except FrontEndError as error:
            self.fail(error)

    def clear_faults(self) -> None:
        if self.ready:
            try:
                self.chip.clear_faults()
            except FrontEndError as error:
                self.fail(error)

    def fail(self, error: FrontEndError) -> None:
        self._stop()
        if self._fault:
            self._protection.drop_fault(self._fault)
        self._fault = faults.WRONG_CHIP if error.wrong_chip else faults.FROZEN if error.frozen else faults.STALE
        self._protection.raise_fault(self._fault, str(error))

    def _stop(self) -> None:
        self._clock_balancing()
        self.chip.stop()
        self.ready = False
        self._balancing = self._first_error = None
        self._failed_reads = 0

    def _clock_balancing(self) -> None:
        now = ticks_ms()
        passed_ms, self._clocked_at = ticks_diff(now, self._clocked_at), now
        if self._balancing:
            self._on_ms += passed_ms
            self._off_ms = 0
        elif self._off_ms < _LONG_QUIET_MS:
            self._off_ms += passed_ms
