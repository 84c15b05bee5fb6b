"""Decides what is read from flash and when it is written: settings, learned state and the log."""

import asyncio

from micropython import const

from evencell import faults
from evencell_app import board_settings, storage
from evencell_app.journal import Journal
from evencell_app.storage import StorageError
from evencell_app.timing import spread

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell_app import Board
    from evencell_app.bms import Bms

_LOOK_S = const(15)
_STATE_STEP_PCT = const(1)
_STATE_EVERY_S = const(3600)
_LOG_BURST = const(8)  # saves in hand; a fault that comes and goes for years must not wear the flash out
_LOG_EVERY_S = const(600)
_HEALTHY_S = const(600)
_PATIENCE_S = const(60)
_FILE_ROOM_BYTES = const(4096)
_RELEARN = "'clear' starts learning afresh"


class Keeper:
    def __init__(self, board: "Board") -> None:
        self.journal = Journal()
        self.settings = board_settings.defaults(board)
        self.write_error = ""
        self._damage: dict[str, str] = {}  # by record
        self._newer: tuple[str, ...] = ()
        self._saved_settings: dict[str, object] = {}
        self._foreign: dict[str, object] = {}  # another board's settings, kept for when it comes back
        self._wake = asyncio.Event()
        self._ms = 0
        self._logged = self._latched = 0
        self._log_credit_at_s = -_LOG_BURST * _LOG_EVERY_S
        self._state_saved_at_s = -_STATE_EVERY_S
        self._state_saved_pct = 0.0
        self._calm_at_s = 0
        try:
            self.journal.load()
        except StorageError as error:
            self._note_damage("log", error, "'clear' starts a new one")
        self.safe_mode = self.journal.crash_loop
        try:
            self._load_settings(board)
        except (StorageError, ValueError) as error:
            self._note_damage("settings", error, "check the settings, then 'save'")
        self._saved_pack = self.settings.describe_pack()

    def _load_settings(self, board: "Board") -> None:
        refusal = None
        for name, value in (storage.load("settings") or {}).items():
            try:
                self.settings.chosen[name] = self.settings.row(name).parse(value)
            except ValueError as error:
                if name in self.settings:
                    refusal = error
                else:
                    self._foreign[name] = value
        self._saved_settings = dict(self.settings.chosen)
        if refusal:
            raise refusal
        for _ in board_settings.check(board, self.settings):
            pass

    @property
    def settings_saved(self) -> bool:
        return self.settings.chosen == self._saved_settings

    @property
    def settings_damaged(self) -> bool:
        return "settings" in self._damage

    async def save_settings(self, bms: "Bms") -> None:
        """Raises StorageError, or ValueError if what was loaded still contradicts itself."""
        if self.settings_damaged:
            await spread(board_settings.check(bms.board, self.settings))
        waiting_since_s = self.uptime_s
        while bms.protection.pending and self.uptime_s - waiting_since_s < _PATIENCE_S:
            await bms.next_check()
        record = dict(self._foreign)
        record.update(self.settings.chosen)
        storage.save("settings", record)
        self._saved_settings = dict(self.settings.chosen)
        self._saved_pack = self.settings.describe_pack()
        self._damage.pop("settings", None)
        self._report_damage(bms)
        bms.program()
        self._try_saving(bms, "running")

    def begin(self, bms: "Bms") -> None:
        """Take up what the last run left in force, and mark this one as running, so that even an early hang counts."""
        for fault in faults.FAULTS:
            if fault.latch and fault.name in self.journal.latched:
                bms.protection.raise_fault(fault, self.journal.latched[fault.name])
        self._logged = self._latched = bms.protection.latched
        bms.hold_charge, bms.hold_discharge = self.journal.holds
        self._try_saving(bms, "running", state=False)

    def restore(self, bms: "Bms") -> None:
        """Give a new gauge and balancer what was learned, if it was learned on this pack."""
        if self.safe_mode:
            bms.protection.raise_fault(faults.SAFE_MODE, "")
        elif not self.settings.missing():
            try:
                state = storage.load("state")
                if state and state["pack"] == self.settings.describe_pack():
                    for cell, bled_mah in enumerate(state["bled_mah"]):
                        bms.balancer.bled_mah[cell] = bled_mah
                    bms.gauge.restore(state["gauge"])
            except StorageError as error:
                self._note_damage("state", error, _RELEARN)
            except (IndexError, KeyError, OverflowError, TypeError, ValueError):
                self._note_damage("state", StorageError("state is damaged: wrong contents"), _RELEARN)
        self._report_damage(bms)

    def accept_losses(self, bms: "Bms") -> None:
        """The user's `clear`: go on without a damaged log or learned state. Settings have to be saved anew."""
        for name in ("log", "state"):
            if name in self._damage and name not in self._newer:
                del self._damage[name]
                self.journal.unsaved = True
                self._state_saved_at_s = -_STATE_EVERY_S
        self._report_damage(bms)

    def _note_damage(self, name: str, error: Exception, remedy: str) -> None:
        if isinstance(error, storage.NewerError):
            self._damage[name], self._newer = str(error), self._newer + (name,)
        else:
            self._damage[name] = f"{error}; {remedy}"

    def _report_damage(self, bms: "Bms") -> None:
        if self._damage:
            bms.protection.raise_fault(faults.STORAGE_DAMAGED, "; ".join(self._damage.values()))
        else:
            bms.protection.drop_fault(faults.STORAGE_DAMAGED)

    def watch(self, bms: "Bms") -> None:
        """Every scan: keep the time, and wake keep() when there may be something to write."""
        self._ms += bms.sample.elapsed_ms
        if self._ms >= _LOOK_S * 1000 or bms.protection.active != self._logged or self._outdated(bms):
            self._wake.set()

    def _outdated(self, bms: "Bms") -> bool:
        """The journal lacks a latch or a hold that must outlast a restart, or still has one that is gone."""
        holds = self.journal.holds
        return bms.protection.latched != self._latched or bms.hold_charge != holds[0] or bms.hold_discharge != holds[1]

    @property
    def uptime_s(self) -> int:
        return self.journal.uptime_s + self._ms // 1000

    async def keep(self, bms: "Bms") -> None:
        await bms.first_check()
        while True:
            self.journal.uptime_s, self._ms = self.uptime_s, self._ms % 1000
            self._log_events(bms)
            # A flash write stalls everything, so it waits while a trip is pending.
            if not bms.protection.pending or self.uptime_s - self._calm_at_s > _PATIENCE_S:
                self._calm_at_s = self.uptime_s
                self._save_what_is_due(bms)
            await self._wake.wait()
            self._wake.clear()

    def _log_events(self, bms: "Bms") -> None:
        journal, active = self.journal, bms.protection.active
        for fault in faults.in_mask(active & ~self._logged & ~faults.UNCONFIGURED.bit):
            journal.add(fault.name, bms.protection.evidence(fault) or fault.help)
        self._logged = active
        if bms.gauge.notice:
            journal.add("state_dropped", bms.gauge.notice)
            bms.gauge.notice = ""
        if journal.crashes and journal.uptime_s >= _HEALTHY_S:
            journal.crashes = 0
            journal.unsaved = True

    def _save_what_is_due(self, bms: "Bms") -> None:
        now_s = self.uptime_s
        age_s = now_s - self._state_saved_at_s
        moved = abs(bms.gauge.soc_pct - self._state_saved_pct) >= _STATE_STEP_PCT
        state_due = bms.gauge.ready and (age_s >= _STATE_EVERY_S or (moved and age_s >= _LOOK_S))
        if self._outdated(bms):  # only the user can undo these, so they cannot wear the flash out
            self._try_saving(bms, "running", state=False)
        log_due = self.journal.unsaved and now_s - self._log_credit_at_s >= _LOG_EVERY_S
        if log_due:
            self._log_credit_at_s = max(self._log_credit_at_s, now_s - _LOG_BURST * _LOG_EVERY_S) + _LOG_EVERY_S
        if log_due or state_due:
            self._try_saving(bms, "running" if log_due else None, state_due)

    def shut_down(self, bms: "Bms") -> None:
        self._try_saving(bms, "stopped")

    def save_journal(self, bms: "Bms | None", ending: str) -> None:
        if bms:
            protection, self._latched = bms.protection, bms.protection.latched
            self.journal.latched = {fault.name: protection.evidence(fault) for fault in faults.in_mask(self._latched)}
            self.journal.holds = bms.hold_charge, bms.hold_discharge
        if "log" not in self._damage:
            self.journal.save(ending)

    def _try_saving(self, bms: "Bms", ending: str | None, state: bool = True) -> None:
        """Write the log, given an ending, and the learned state. A failure is shown, and stops nothing."""
        try:
            if ending:
                self.save_journal(bms, ending)
            # What was learned on the saved pack is not given up for one that the user is only trying out.
            if state and "state" not in self._damage and self.settings.describe_pack() == self._saved_pack:
                self._save_state(bms)
            self.write_error = ""
        except StorageError as error:
            self.write_error = str(error)
        except MemoryError:
            self.write_error = "cannot write the learned state: the heap is full"

    def _save_state(self, bms: "Bms") -> None:
        if bms.gauge.ready:
            self._state_saved_at_s, self._state_saved_pct = self.uptime_s, bms.gauge.soc_pct
            # The record's rows land all over the heap. This keeps a gap free of them, for the open file's buffer.
            gap = bytearray(_FILE_ROOM_BYTES)
            state = {"pack": self._saved_pack, "gauge": bms.gauge.dump(), "bled_mah": list(bms.balancer.bled_mah)}
            del gap
            storage.save("state", state)
