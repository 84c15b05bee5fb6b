"""The ADC and the coulomb counter."""

import math
import struct
from collections.abc import Sequence
from operator import itemgetter

from evencell_host.sim.chips.bq769x2.bleeders import Bleeders
from evencell_host.sim.chips.bq769x2.design import Design
from evencell_host.sim.chips.bq769x2.memory import Settings
from evencell_host.sim.harness import Harness

_TOP_INPUT_MA_PER_BLEEDER = 0.035
_SHUNT_RANGE_UV = 200_000
_CELL_SENSOR, _FET_SENSOR = 1, 3
_BROKEN_THERMISTOR_C = {"open": -53.0, "shorted": 180.0}  # not documented: far out, yet no special code
_CELL_UV_PER_COUNT, _SHUNT_UV_PER_COUNT = 0.722, 0.02956
_UNTRIMMED_GAIN = 1.004
_VOLTAGES_AND_CURRENT = struct.Struct("<20h")
_WORD = struct.Struct("<h")


def _word(value: float) -> int:
    return round(value) if -32768 < value < 32767 else 32767 if value > 0 else -32768


def _decikelvin(temp_c: float) -> int:
    return round(temp_c * 10 + 2731.5)


class Meter:
    """`look` finds what is on the pins, for the protections. `convert` puts that in the registers."""

    def __init__(self, harness: Harness, design: Design, registers: bytearray) -> None:
        self._harness = harness
        self._design = design
        self._registers = registers
        wired = design.part.inputs_for(harness.cells)
        # Shorted inputs take one of two values that follow the cells'.
        self._to_inputs = itemgetter(*(wired.index(bit) if bit in wired else -1 - bit % 2 for bit in range(16)))
        self.input_mv: Sequence[int] = (0,) * 16
        self.converted_mv: Sequence[int] = self.input_mv
        self.previous_registers = bytes(registers)
        self.lowest_mv = self.highest_mv = self.stack_mv = 0
        self.shunt_uv = self.current_ma = 0.0
        self.die_c = self.coldest_c = self.hottest_c = self.fet_c = harness.temp_c
        self._pin_c: list[tuple[int, float]] = []
        self._charge_user_ah = self._counted_s = 0.0

    def configure(self, settings: Settings) -> None:
        self._settings = settings
        self._registers[0x6A:0x7C] = bytes(18)
        self._charge_user_ah = self._counted_s = 0.0  # whether it survives CONFIG_UPDATE is not documented

    def restart_charge_count(self) -> None:
        self._charge_user_ah = 0x7FFFFFFF / 2**32
        self._counted_s = 0.0

    def look(self, dt_s: float, bleeders: Bleeders, balancing: int) -> None:
        """`balancing`: how many inputs are."""
        harness, settings = self._harness, self._settings
        cell_mv = harness.sensed_mv(bleeders.measuring_ma())
        readings = [*map(round, cell_mv), -1, 0]
        self.stack_mv = round(sum(cell_mv))
        if balancing:
            readings[-3] = round(cell_mv[-1] - balancing * _TOP_INPUT_MA_PER_BLEEDER * self._design.input_ohm)
        self.input_mv = self._to_inputs(readings)
        monitored = sorted(settings.monitored(self.input_mv))
        self.lowest_mv, self.highest_mv = monitored[0], monitored[-1]

        self.shunt_uv = shunt_uv = harness.current_ma * self._design.shunt_mohm
        if abs(shunt_uv) > _SHUNT_RANGE_UV:
            shunt_uv = math.copysign(_SHUNT_RANGE_UV, shunt_uv)
        self.current_ma = shunt_uv * settings.ma_per_shunt_uv
        if harness.frozen_mv is None:
            self._charge_user_ah += shunt_uv * settings.counted_ma_per_shunt_uv / settings.user_a_ma * dt_s / 3600
            self._counted_s += dt_s
            self._look_at_temperatures(harness.temp_c, bleeders.die_rise_c)

    def _look_at_temperatures(self, temp_c: float, die_rise_c: float) -> None:
        settings = self._settings
        self.die_c = die_c = temp_c + die_rise_c
        sensed_c = _BROKEN_THERMISTOR_C.get(self._harness.thermistor, temp_c)
        cells_c = [die_c] if settings.die_is_cell_sensor else []
        self.fet_c = die_c if settings.die_is_fet_sensor else -273.15
        self._pin_c = []
        for pin, use, reads_true in settings.thermistors:
            pin_c = sensed_c if reads_true else _BROKEN_THERMISTOR_C["open"]
            self._pin_c.append((pin, pin_c))
            if use == _CELL_SENSOR:
                cells_c.append(pin_c)
            elif use == _FET_SENSOR:
                self.fet_c = max(self.fet_c, pin_c)
        cells_c.sort()
        # Without a cell sensor, no limit on cell temperature ever acts.
        self.coldest_c, self.hottest_c = (cells_c[0], cells_c[-1]) if cells_c else (25.0, 25.0)

    def convert(self, load_share: float) -> None:
        """`load_share`: how much of the stack's voltage is on the PACK and LD pins."""
        registers, settings = self._registers, self._settings
        self.previous_registers = bytes(registers)
        self.converted_mv = self.input_mv
        stack = self.stack_mv / settings.user_v_mv
        load = _word(stack * load_share)
        others = _word(stack), load, load, _word(self.current_ma / settings.user_a_ma)
        try:
            _VOLTAGES_AND_CURRENT.pack_into(registers, 0x14, *self.input_mv, *others)
        except struct.error:
            _VOLTAGES_AND_CURRENT.pack_into(registers, 0x14, *map(_word, self.input_mv), *others)
        _WORD.pack_into(registers, 0x68, _decikelvin(self.die_c))
        for pin, pin_c in self._pin_c:
            _WORD.pack_into(registers, 0x6A + 2 * pin, _decikelvin(pin_c))

    def dastatus(self, number: int) -> bytes:
        if number == 6:
            whole, fraction = divmod(round(self._charge_user_ah * 2**32), 2**32)
            return struct.pack("<3I20x", whole & 0xFFFFFFFF, fraction, int(self._counted_s))
        shunt_counts = round(self.shunt_uv / _SHUNT_UV_PER_COUNT)
        if number == 5:
            cell_mv = [self.converted_mv[bit] for bit in self._settings.inputs]
            voltages = map(_word, (max(cell_mv), min(cell_mv), sum(cell_mv) / 10))
            temperatures = map(_decikelvin, (self.fet_c, self.hottest_c, self.coldest_c))
            current = _WORD.unpack_from(self._registers, 0x3A)
            return struct.pack("<4x3h2x3h2x2h2i", *voltages, *temperatures, *current * 2, shunt_counts, shunt_counts)
        return b"".join(
            struct.pack("<2i", round(cell_mv * 1000 * _UNTRIMMED_GAIN / _CELL_UV_PER_COUNT), shunt_counts)
            for cell_mv in self.converted_mv[4 * number - 4 : 4 * number]
        )
