"""The CAN frames by which a battery talks to an inverter: Pylontech's set, and Victron's and SMA's."""

from evencell.setting import Setting

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

SETTINGS = (
    Setting("inverter", ("pylontech", "deye", "sofar", "victron", "sma", "off"), "pylontech", "whose frames to send"),
)

_SYSTEM = "system"  # stands for every fault that has no flag of its own
# Bit numbers in the first word of 0x359, and item numbers (two bits each) in the first half of 0x35A.
_PYLONTECH_BITS = {
    "cell_overvoltage": 1,
    "cell_undervoltage": 2,
    "charge_hot": 3,
    "discharge_hot": 3,
    "charge_cold": 4,
    "discharge_cold": 4,
    "discharge_overcurrent": 7,
    "short_circuit": 7,
    "charge_overcurrent": 8,
    _SYSTEM: 11,
}
_VICTRON_ITEMS = {
    "cell_overvoltage": 1,
    "cell_undervoltage": 2,
    "discharge_hot": 3,
    "discharge_cold": 4,
    "charge_hot": 5,
    "charge_cold": 6,
    "discharge_overcurrent": 7,
    "charge_overcurrent": 8,
    "switch_stuck": 9,
    "short_circuit": 10,
    _SYSTEM: 11,
    "cell_spread": 12,
}


class Report:
    """What there is to tell. A current limit of 0 means stop."""

    charge_limit_mv = charge_limit_ma = discharge_limit_ma = discharge_limit_mv = 0
    pack_mv = current_ma = low_mv = high_mv = coldest_c = hottest_c = capacity_mah = 0
    soc_pct = soh_pct = 0.0
    faults: "Sequence[str]" = ()
    warnings: "Sequence[str]" = ()


def frames(inverter: str, report: Report) -> "Iterator[tuple[int, bytes]]":
    """One second's (identifier, data), the limits first."""
    yield 0x351, _limits(inverter, report)
    state = _words(round(report.soc_pct), min(round(report.soh_pct), 100))
    victron = inverter in ("victron", "sma")
    yield 0x355, state + _words(round(report.soc_pct * 100)) if victron else state
    shown_c = report.coldest_c if report.coldest_c + report.hottest_c < 40 else report.hottest_c  # the worse end
    yield 0x356, _words(report.pack_mv // 10, round(report.current_ma / 100), shown_c * 10)
    if not victron:
        warnings = [name for name in report.warnings if name in _PYLONTECH_BITS]  # there the system bit means more
        alarms = _words(_pylontech_flags(report.faults), _pylontech_flags(warnings))
        yield 0x359, alarms + b"\x01PN"
        yield 0x35C, bytes((0x80 * (report.charge_limit_ma > 0) | 0x40 * (report.discharge_limit_ma > 0), 0))
        yield 0x35E, b"PYLON   "
        return
    yield 0x35A, _victron_flags(report.faults) + _victron_flags(report.warnings)
    yield 0x35E, b"evencell"
    if inverter == "sma":
        yield 0x35F, _words(0, 0, report.capacity_mah // 1000, 0)
    else:
        yield 0x373, _words(report.low_mv, report.high_mv, report.coldest_c + 273, report.hottest_c + 273)


def _limits(inverter: str, report: Report) -> bytes:
    # Rounded down, and the discharge voltage up: always to the safe side.
    charge_dv, charge_da = report.charge_limit_mv // 100, report.charge_limit_ma // 100
    discharge_da, discharge_dv = report.discharge_limit_ma // 100, (report.discharge_limit_mv + 99) // 100
    if inverter == "sofar":  # it ignores zeros
        return _words(charge_dv if charge_da else 1, max(charge_da, 1), max(discharge_da, 1), discharge_dv)
    if inverter == "deye" and not charge_da:  # it raises an error at a limit under the pack's voltage
        charge_dv = round(report.pack_mv / 100)
    # Never near 0 V: Victron takes that for an overvoltage, and drains the pack.
    return _words(max(charge_dv, discharge_dv), charge_da, discharge_da, discharge_dv)


def _words(*values: int) -> bytes:
    return b"".join((min(max(value, -0x8000), 0x7FFF) & 0xFFFF).to_bytes(2, "little") for value in values)


def _numbers(names: "Sequence[str]", table: dict[str, int]) -> set[int]:
    return {table.get(name, table[_SYSTEM]) for name in names}


def _pylontech_flags(names: "Sequence[str]") -> int:
    return sum(1 << bit for bit in _numbers(names, _PYLONTECH_BITS))


def _victron_flags(names: "Sequence[str]") -> bytes:
    """Of each pair of bits, the lower means active and the upper means fine."""
    active = _numbers(names, _VICTRON_ITEMS) | ({0} if names else set())
    return sum((1 if item in active else 2) << 2 * item for item in range(13)).to_bytes(4, "little")
