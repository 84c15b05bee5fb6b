"""Limits as register values, each rounded to the side on which the chip acts sooner."""

from math import ceil, exp

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell.limits import Limits
    from evencell_bfe.raa489206.link import Link

_CELL_OV = const(0x06)
_CELL_UV = const(0x07)
_FAULT_DELAY = const(0x09)
_DSC = const(0x0A)
_DOC = const(0x0B)
_OC_DELAY = const(0x0D)
_COC = const(0x0F)
_DIE_FAULT = const(0x23)

_CELL_STEP_UV = const(18_828)
_SHUNT_STEP_UV = const(1345)
_SHORT_STEP_UV = const(20_083)
_SLOW_FAULTS = const(0x30)  # three scans, for the thermistors, the supplies and the die
_VTEMP_STEPS = 192.2  # 1206.6 mV, in steps of a thermistor limit


def _within(code: int, lowest: int = 0, highest: int = 255) -> int:
    return min(max(code, lowest), highest)


def upper_code(cell_mv: int) -> int:
    """For OV, CBMAX and VEOC: the highest level that is not above `cell_mv`."""
    return _within((cell_mv * 1000 - 18_791) // _CELL_STEP_UV)


def upper_mv(code: int) -> int:
    return (code * _CELL_STEP_UV + 18_791) // 1000


def lower_code(cell_mv: int) -> int:
    """For UV and CBMIN: the lowest level that is not below `cell_mv`."""
    return _within(-((37 - cell_mv * 1000) // _CELL_STEP_UV))


def shunt_code(current_ma: int, shunt_uohm: int) -> int:
    """For COC, DOC and IEOC. Never 0, at which noise would decide."""
    return _within((current_ma * shunt_uohm // 1000 - 6) // _SHUNT_STEP_UV, 1)


def thermistor_codes(cold_c: int, hot_c: int, beta_k: int) -> tuple[int, int]:
    """The UT and OT limits, for an NTC under a pull-up of its own value at 25 C."""
    cold, hot = (_VTEMP_STEPS / (1 + exp(beta_k / 298.15 - beta_k / (273.15 + c))) for c in (cold_c, hot_c))
    return int(cold) - 1, ceil(hot)  # one less, in case the chip compares only the high byte


def write_levels(link: "Link", limits: "Limits", shunt_uohm: int, period_ms: int) -> dict[str, int]:
    """The chip counts its delays in scans, which are at most `period_ms` apart. Returns the levels that it took."""
    over, under = upper_code(limits.overvoltage_mv), lower_code(limits.undervoltage_mv)
    charge, discharge = shunt_code(limits.charge_ma, shunt_uohm), shunt_code(limits.discharge_ma, shunt_uohm)
    short = _within(limits.short_circuit_ma * shunt_uohm // 1000 // _SHORT_STEP_UV - 1, 1, 15)
    cell_delay = _within(min(limits.overvoltage_delay_ms, limits.undervoltage_delay_ms) // period_ms - 1, 0, 15)
    current_delay = _within(min(limits.charge_delay_ms, limits.discharge_delay_ms) // period_ms - 1, 0, 15)
    die_c = limits.die_hot_c
    link.write(_CELL_OV, over)
    link.write(_CELL_UV, under)
    link.write(_FAULT_DELAY, _SLOW_FAULTS | cell_delay)
    link.write(_DSC, short)
    link.write(_DOC, discharge)
    link.write(_COC, charge)
    link.write(_OC_DELAY, 0x11 * current_delay)  # the sources disagree on which half is which
    link.write(_DIE_FAULT, _within(ceil(182.23 - 1.15975 * die_c - 0.000295 * die_c * die_c)))
    return {
        "overvoltage_mv": upper_mv(over),
        "undervoltage_mv": (under * _CELL_STEP_UV + 37) // 1000,
        "charge_ma": charge * _SHUNT_STEP_UV * 1000 // shunt_uohm,
        "discharge_ma": discharge * _SHUNT_STEP_UV * 1000 // shunt_uohm,
        "short_circuit_ma": (short + 1) * _SHORT_STEP_UV * 1000 // shunt_uohm,
    }
