"""The front-end contract, on a BQ769x2."""

import time
from array import array

from micropython import const

from evencell import sample as alarm
from evencell.kernels import gather_le16
from evencell_bfe import FrontEnd, FrontEndError
from evencell_bfe.bq769x2.bleeders import Bleeders
from evencell_bfe.bq769x2.fets import CHG, DSG, Fets
from evencell_bfe.bq769x2.memory import ALARM_MASK, BALANCING_CONFIGURATION, Memory
from evencell_bfe.bq769x2.modes import LOST, explain, identify, shut_down, update_config
from evencell_bfe.bq769x2.options import SETTINGS, check_options

TYPE_CHECKING = False
if TYPE_CHECKING:
    from machine import Pin

    from evencell.limits import Limits
    from evencell.sample import Sample
    from evencell_bfe.bq769x2.link import Link
    from evencell_bfe.bq769x2.parts import Part

# Direct commands.
_SAFETY_STATUS_A = const(0x03)
_SAFETY_STATUS_B = const(0x05)
_SAFETY_STATUS_C = const(0x07)
_BATTERY_STATUS = const(0x12)
_CELL_1_VOLTAGE = const(0x14)
_STACK_VOLTAGE = const(0x34)
_CC2_CURRENT = const(0x3A)
_SUBCOMMAND = const(0x3E)
_ALARM_STATUS = const(0x62)
_ALARM_RAW_STATUS = const(0x64)
_ALARM_ENABLE = const(0x66)
_INT_TEMPERATURE = const(0x68)
_TS1_TEMPERATURE = const(0x70)
_FET_STATUS = const(0x7F)

_SCDL_RECOVER = const(0x009C)

_SS = const(0x0800)  # Battery Status
_PF = const(0x1000)
_SLEEP = const(0x8000)
_SCD = const(0x80)  # Safety Status A
_OCD = const(0x60)
_OCC = const(0x10)
_COV = const(0x08)
_CUV = const(0x04)
_SCDL = const(0x40)  # Safety Status C
_ADSCAN = const(0x02)  # the alarm registers
_CB = const(0x04)
_FULLSCAN = const(0x80)

_FIRST_SCAN_POLL_MS = const(30)
_FIRST_SCAN_TIMEOUT_MS = const(2000)
_UPKEEP_MS = const(750)  # longer than the slowest measurement loop, well inside the shortest balancing interval
_ROUNDED_ZERO_C = const(2727)  # in 0.1 K, less half a degree so that a division rounds
_OPEN_BELOW_C = const(-45)
_SHORTED_ABOVE_C = const(130)
_UNCONFIGURED = "is not configured"


def _word_mask(first: int, addresses: "list[int]") -> int:
    return sum(1 << (address - first) // 2 for address in addresses)


class Bq769x2(FrontEnd):
    """`thermistors` lists the TS pins (1 to 3) that have a cell thermistor; `input_ohm` is one filter resistor.

    `fets_off` is an output wired to DFETOFF, which opens both FETs without the bus.
    """

    min_cells = 3
    chip_balancing = True
    settings = SETTINGS
    commands = (
        ("ship", "", "shut the chip down until a charger wakes it"),
        ("bleed_above", "MV", "the chip bleeds its highest cells above MV for one interval"),
        ("bleed_times", "", "the chip's own balancing timers"),
    )

    def __init__(
        self,
        part: "Part",
        link: "Link",
        *,
        shunt_uohm: int,
        input_ohm: int,
        thermistors: tuple[int, ...] = (1,),
        fets_off: "Pin | None" = None,
    ) -> None:
        if not thermistors or min(thermistors) < 1 or max(thermistors) > 3:
            raise ValueError("thermistors must list one or more of the TS pins 1, 2 and 3")
        self.name = link.name = part.name
        self.max_cells = len(part.input_bits)
        self._part = part
        self._link = link
        self._shunt_uohm = shunt_uohm
        self._input_ohm = input_ohm
        self._thermistors = thermistors
        self._fets = Fets(link, fets_off)

        # A copy of the chip's registers, and the windows of it that each burst fills.
        self._registers = bytearray(_FET_STATUS + 1)
        view = memoryview(self._registers)
        temperatures = [_INT_TEMPERATURE] + [_TS1_TEMPERATURE + 2 * (pin - 1) for pin in thermistors]
        self._safety_burst = view[_SAFETY_STATUS_A : _SAFETY_STATUS_C + 1]
        self._cells_burst = view[_BATTERY_STATUS : _CC2_CURRENT + 2]
        self._alarms_burst = view[_ALARM_STATUS : max(temperatures) + 2]
        self._alarms_words = _word_mask(_ALARM_STATUS, [_ALARM_STATUS, _ALARM_RAW_STATUS] + temperatures)
        self._fets_burst = view[_FET_STATUS:]
        self._reading_offsets = array("H", [_CC2_CURRENT, _STACK_VOLTAGE] + temperatures)
        self._readings = array("h", [0] * len(self._reading_offsets))

        self._bleeders = Bleeders(link, part.input_bits, input_ohm)
        self._unfit = _UNCONFIGURED  # why the chip needs configure(), or empty
        self._chip_chooses = False
        self._latched = 0

    @property
    def retries(self) -> int:  # type: ignore[override]
        return self._link.retries

    def check(self, limits: "Limits") -> None:
        if not self.min_cells <= limits.cells <= self.max_cells:
            allowed = f"{self.min_cells} to {self.max_cells}"
            raise ValueError(f"cells {limits.cells} does not fit a {self.name}; allowed: {allowed}")
        check_options(limits)

    def configure(self, limits: "Limits") -> dict[str, int]:
        self._unfit = _UNCONFIGURED
        self._fets.cut()
        self.check(limits)
        link = self._link
        bits = self._part.bits_for(limits.cells)
        memory = Memory(limits, self._shunt_uohm)
        inputs = sum(1 << bit for bit in bits)
        memory.add_wiring(inputs, self._thermistors, self._fets.off_pin is not None, link.needs_oscillator)

        identify(link, self._part)
        self._read_faults()  # a short circuit from before a restart stays latched
        update_config(link, memory.runs, memory.may_sleep)
        self._fets.enable()
        self._bleeders = Bleeders(link, bits, self._input_ohm)
        if not memory.autonomous:
            self._bleeders.command(0)
        link.write_word(_ALARM_ENABLE, ALARM_MASK)
        link.write_word(_ALARM_STATUS, ALARM_MASK)

        offsets = [_CELL_1_VOLTAGE + 2 * bit for bit in bits]
        self._cell_offsets = array("H", offsets)
        self._cells_words = _word_mask(_BATTERY_STATUS, [_BATTERY_STATUS, _STACK_VOLTAGE, _CC2_CURRENT] + offsets)
        self._current_unit_ma = memory.current_unit_ma
        self._bad_status = LOST if memory.may_sleep else LOST | _SLEEP
        self._chip_chooses = limits.chip_balancing
        self._autonomous = memory.autonomous
        self._lowest_level_mv = limits.undervoltage_release_mv
        self._shown_in: Sample | None = None
        self._shown = 0
        self._converted = False
        self._upkeep_ms = time.ticks_ms()
        # A bleeder pauses while it or a neighbour is measured, and for a fiftieth of each second.
        slots = (self._part.loop_slots + len(self._thermistors)) << memory.loop_slowdown
        self.bleed_duty_pct = (98 * (slots - 3) + slots // 2) // slots
        self.reading_age_ms = 3 * slots
        self._unfit = ""
        return memory.taken

    def read(self, sample: "Sample") -> int:
        if self._unfit:
            raise self._link.error(self._unfit)
        link = self._link
        registers = self._registers
        link.read(_ALARM_STATUS, self._alarms_burst, self._alarms_words)
        link.read(_FET_STATUS, self._fets_burst)
        link.read(_BATTERY_STATUS, self._cells_burst, self._cells_words)
        status = registers[_BATTERY_STATUS] | registers[_BATTERY_STATUS + 1] << 8
        if status & self._bad_status:
            raise self._lost(status)
        since_upkeep_ms = time.ticks_diff(time.ticks_ms(), self._upkeep_ms)
        if not self._converted:
            if not registers[_ALARM_STATUS] & _FULLSCAN:
                if since_upkeep_ms > _FIRST_SCAN_TIMEOUT_MS:
                    raise FrontEndError(self.name + " does not start measuring", frozen=True)
                return _FIRST_SCAN_POLL_MS
            self._converted = True
        if not 0 <= since_upkeep_ms < _UPKEEP_MS:
            self._keep_up(status)

        readings = self._readings
        gather_le16(registers, self._reading_offsets, len(readings), readings)
        current_ma = readings[0] * self._current_unit_ma
        fets = registers[_FET_STATUS] & (CHG | DSG)
        alarms = 0
        if status & (_SS | _PF) or fets != self._fets.wanted:
            alarms = self._read_faults() | (alarm.OTHER_PROTECTION if status & _PF else 0)
            fets = self._fets.judge(registers[_FET_STATUS], current_ma, alarms)

        # Nothing fails from here on.
        bleeders = self._bleeders
        gather_le16(registers, self._cell_offsets, len(self._cell_offsets), sample.cell_mv)
        if bleeders.top_drop_mv and sample.cell_mv[-1] < 0x7000:  # a wild reading must not overflow
            sample.cell_mv[-1] += bleeders.top_drop_mv
        if bleeders.active != self._shown or sample is not self._shown_in:
            bleeders.show(sample.bleeding)
            self._shown = bleeders.active
            self._shown_in = sample
        sample.current_ma = current_ma
        sample.stack_mv = readings[1] * 10
        sample.charge_on = fets & CHG != 0
        sample.discharge_on = fets & DSG != 0
        sample.alarms = alarms | self._latched | self._fill_temperatures(sample)
        return 0

    def set_balancing(self, cells: bytearray) -> None:
        if not self._unfit and not self._chip_chooses:
            self._bleeders.choose(cells)
        elif any(cells):
            raise self._link.error(self._unfit or "runs the balancing itself")

    def set_switches(self, charge: bool, discharge: bool) -> None:
        fets = self._fets
        wanted = 0 if self._latched else (CHG if charge else 0) | (DSG if discharge else 0)
        if wanted == fets.wanted and not fets.astray:
            return
        if wanted:
            if self._unfit:
                raise self._link.error(self._unfit)
            status = self._link.read_word(_BATTERY_STATUS)
            if status & self._bad_status:
                raise self._lost(status)
        fets.command(wanted)

    def clear_faults(self) -> None:
        if self._latched:
            self.set_switches(False, False)  # or the chip would close them before the host has decided
            self._link.command(_SCDL_RECOVER)
            self._latched = 0

    def stop(self) -> None:
        self._fets.cut()
        self._bleeders.wanted = 0
        # Before configure(), the chip may still be balancing by settings from an earlier run.
        if self._chip_chooses:
            self._unfit = _UNCONFIGURED
        link = self._link
        try:
            link.wake()
            self._fets.command(0)
            if self._unfit and link.fetch(BALANCING_CONFIGURATION)[0]:
                update_config(link, [(BALANCING_CONFIGURATION, b"\0")], may_sleep=False)
            self._bleeders.command(0)
        except FrontEndError:
            pass  # the pin and the chip's own timers do the rest

    def read_register(self, address: int, count: int) -> bytes:
        end = address + count
        if 1 <= count <= 32 and 0x9180 <= address < end <= 0x9400:
            return bytes(self._link.fetch(address)[:count])
        if 1 <= count <= 32 and (0 <= address < end <= _SUBCOMMAND or _ALARM_STATUS <= address < end <= 0x80):
            data = bytearray(count)
            self._link.read(address, data)
            return bytes(data)
        raise ValueError("allowed: 1 to 32 bytes within 0x00-0x3D, 0x62-0x7F or 0x9180-0x93FF")

    def perform(self, command: str, arguments: list[str]) -> dict[str, object]:
        if command == "bleed_above":
            return self._bleeders.bleed_above(self._checked_level_mv(arguments))
        if arguments or command not in ("ship", "bleed_times"):
            raise ValueError(f"{self.name} has no command '{' '.join([command] + arguments)}'")
        if command == "bleed_times":
            return self._bleeders.times()
        self.stop()
        self._unfit = _UNCONFIGURED
        shut_down(self._link)
        return {"ship": "shutting down; a charger wakes the pack"}

    def _lost(self, status: int) -> FrontEndError:
        self._unfit = explain(status)
        self._fets.cut()
        return self._link.error(self._unfit)

    def _keep_up(self, status: int) -> None:
        """What need not be done at every scan: see that the chip still measures, and tend the balancing."""
        link, bleeders = self._link, self._bleeders
        if not (self._registers[_ALARM_STATUS] & _ADSCAN or status & _SLEEP):
            raise FrontEndError(self.name + " has stopped measuring", frozen=True)
        link.write_word(_ALARM_STATUS, _ADSCAN)
        if self._chip_chooses:
            bleeders.observe()
        elif bleeders.wanted or bleeders.active:
            bleeders.refresh(self._registers[_ALARM_RAW_STATUS] & _CB != 0)
        self._upkeep_ms = time.ticks_ms()

    def _read_faults(self) -> int:
        registers = self._registers
        self._link.read(_SAFETY_STATUS_A, self._safety_burst)
        a, c = registers[_SAFETY_STATUS_A], registers[_SAFETY_STATUS_C]
        if a & _SCD or c & _SCDL:
            self._latched = alarm.SHORT_CIRCUIT
        return (
            self._latched
            | (alarm.OVERVOLTAGE if a & _COV else 0)
            | (alarm.UNDERVOLTAGE if a & _CUV else 0)
            | (alarm.CHARGE_OVERCURRENT if a & _OCC else 0)
            | (alarm.DISCHARGE_OVERCURRENT if a & _OCD else 0)
            | (alarm.OTHER_PROTECTION if registers[_SAFETY_STATUS_B] or c & ~_SCDL else 0)
        )

    def _fill_temperatures(self, sample: "Sample") -> int:
        """Returns the thermistor alarms. A broken thermistor's reading is left out."""
        readings = self._readings
        sample.die_c = (readings[2] - _ROUNDED_ZERO_C) // 10
        coldest_c, hottest_c = _SHORTED_ABOVE_C, _OPEN_BELOW_C
        alarms = 0
        for index in range(3, len(readings)):
            temp_c = (readings[index] - _ROUNDED_ZERO_C) // 10
            if temp_c < _OPEN_BELOW_C:
                alarms |= alarm.THERMISTOR_OPEN
            elif temp_c > _SHORTED_ABOVE_C:
                alarms |= alarm.THERMISTOR_SHORTED
            else:
                sample.coldest_c = coldest_c = min(coldest_c, temp_c)
                sample.hottest_c = hottest_c = max(hottest_c, temp_c)
        return alarms

    def _checked_level_mv(self, arguments: list[str]) -> int:
        if self._unfit or not self._chip_chooses or self._autonomous:
            raise ValueError("bleed_above needs algorithm chip, with chip_balance_charge and chip_balance_rest off")
        if len(arguments) != 1 or not arguments[0].isdigit() or not self._lowest_level_mv <= int(arguments[0]) <= 4800:
            raise ValueError(f"bleed_above needs a voltage; allowed: {self._lowest_level_mv} to 4800 mV")
        return int(arguments[0])
