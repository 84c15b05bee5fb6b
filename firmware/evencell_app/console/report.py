"""Commands that only look: status, cells, faults, limits and version."""

import sys

from evencell import __version__, faults
from evencell.sample import NO_SENSOR_C
from evencell_app.console.arguments import expect
from evencell_app.console.reply import Reply

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from evencell_app.bms import Bms
    from evencell_app.console import Command, Console
    from evencell_app.console.reply import Fields


def _duration(seconds: int) -> str:
    return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _bleeding(bms: "Bms") -> list[int]:
    return [cell + 1 for cell in bms.balancer.bleeding(bms.sample)] if bms.port.ready else []


def _why_off(bms: "Bms", what: int) -> str:
    """Why charge, discharge or balancing is off, or an empty string if it is on."""
    if _bleeding(bms) if what == faults.BALANCE else bms.charge_on if what == faults.CHARGE else bms.discharge_on:
        return ""
    protection = bms.protection
    for fault in faults.in_mask(protection.active):
        if fault.stops & what:
            return f"{fault.name}: {protection.reason(fault, bms.sample)}"
    if what == faults.BALANCE:
        return bms.balancer.why_idle(bms.sample)
    if bms.hold_charge if what == faults.CHARGE else bms.hold_discharge:
        return "held off by the 'switch' command"
    if protection.charge_ok if what == faults.CHARGE else protection.discharge_ok:
        return "the front end has not closed it (precharge, or its own protection)"
    return "waiting for a sample within the limits"


def _cell_fields(bms: "Bms") -> "Fields":
    gauge, balancer, cells = bms.gauge, bms.balancer, range(bms.sample.cells)
    yield "cells_mv", list(bms.sample.cell_mv)
    yield "cell_soc_pct", (round(gauge.cell_soc_pct(cell), 2) for cell in cells)
    yield "qmax_mah", (round(gauge.qmax_mah(cell)) for cell in cells)
    yield "resistance_mohm", (round(gauge.resistance_mohm(cell), 2) for cell in cells)
    yield "budget_mah", (round(balancer.budget_mah(cell), 1) for cell in cells)
    yield "bled_mah", (round(balancer.bled_mah[cell], 1) for cell in cells)
    yield "balancing", _bleeding(bms)


def _fault_fields(bms: "Bms") -> "Fields":
    protection = bms.protection
    yield "faults", faults.names(protection.active)
    yield "warnings", faults.names(protection.warnings & ~protection.active)
    shown = faults.in_mask(protection.active | protection.warnings)
    yield "reasons", {fault.name: protection.reason(fault, bms.sample) for fault in shown}


def status_fields(bms: "Bms") -> "Fields":
    sample, gauge = bms.sample, bms.gauge
    yield "uptime_s", bms.keeper.uptime_s
    yield "pack_mv", sample.sum_mv
    yield "current_ma", sample.current_ma
    yield from _cell_fields(bms)
    yield "coldest_c", sample.coldest_c
    yield "hottest_c", sample.hottest_c
    yield "die_c", None if sample.die_c == NO_SENSOR_C else sample.die_c
    yield "soc_pct", round(gauge.soc_pct, 2)
    yield "soc_uncertainty_pct", round(gauge.uncertainty_pct, 1)
    yield "soh_pct", round(gauge.soh_pct, 1)
    yield "usable_mah", round(gauge.usable_mah)
    yield "algorithm", bms.settings.text("algorithm")
    yield "balance_left_s", bms.balancer.time_left_s(sample)
    yield from bms.balancer.flow_fields()
    yield "charge_on", bms.charge_on
    yield "discharge_on", bms.discharge_on
    yield "charge_limit_mv", bms.charge_limit_mv()
    yield "charge_limit_ma", bms.charge_limit_ma()
    yield "discharge_limit_ma", bms.discharge_limit_ma()
    yield "inverter_link", bms.inverter_link
    yield "charge_off_reason", _why_off(bms, faults.CHARGE)
    yield "discharge_off_reason", _why_off(bms, faults.DISCHARGE)
    yield "balancing_off_reason", _why_off(bms, faults.BALANCE)
    yield from _fault_fields(bms)
    yield "bus_retries", bms.port.chip.retries
    yield "front_end_notice", bms.port.chip.notice
    yield "settings_saved", bms.keeper.settings_saved
    yield "storage_error", bms.keeper.write_error


def status_line(bms: "Bms") -> str:
    sample = bms.sample
    left_s = bms.balancer.time_left_s(sample)
    return (
        f"{_duration(bms.keeper.uptime_s)} {sample.current_ma:6} mA  SOC {bms.gauge.soc_pct:.1f} %"
        + f"  cells {sample.low_mv}-{sample.high_mv} mV  {bms.balancer.verb} "
        + (",".join(str(cell) for cell in _bleeding(bms)) or "none")
        + (f" ({_duration(left_s)} left)" if left_s else "")
        + "".join("  " + name for name in faults.names(bms.protection.active))
    )


def _status_lines(bms: "Bms") -> "Iterator[str]":
    sample, gauge = bms.sample, bms.gauge
    if gauge.ready:
        die = "" if sample.die_c == NO_SENSOR_C else f", die {sample.die_c} C"
        yield f"pack       {sample.sum_mv} mV, {sample.current_ma} mA, {sample.coldest_c} to {sample.hottest_c} C{die}"
        yield (
            f"cells      lowest {sample.low_mv} mV (cell {sample.low_cell + 1}), "
            + f"highest {sample.high_mv} mV (cell {sample.high_cell + 1})"
        )
        yield (
            f"gauge      SOC {gauge.soc_pct:.1f} % +-{gauge.uncertainty_pct:.1f}, "
            + f"usable {gauge.usable_mah:.0f} mAh, health {gauge.soh_pct:.0f} %"
        )
    if bms.charge_on:
        yield f"charge     on, up to {bms.charge_limit_ma()} mA and {bms.charge_limit_mv()} mV"
    else:
        yield "charge     off: " + _why_off(bms, faults.CHARGE)
    if bms.discharge_on:
        yield f"discharge  on, up to {bms.discharge_limit_ma()} mA"
    else:
        yield "discharge  off: " + _why_off(bms, faults.DISCHARGE)
    if bms.inverter_link:
        yield "inverter   " + bms.inverter_link
    reason = _why_off(bms, faults.BALANCE)
    mode = "manual" if bms.balancer.manual_ms else bms.settings.text("algorithm")
    doing = "idle: " + reason if reason else bms.balancer.verb + " " + ", ".join(str(cell) for cell in _bleeding(bms))
    left_s = bms.balancer.time_left_s(sample)
    yield f"balancing  {mode}, {doing}" + (f"; {_duration(left_s)} left" if left_s else "")
    yield from bms.balancer.flow_lines()
    for first in range(0, sample.cells, 8):
        row = [(cell + 1, round(bms.balancer.budget_mah(cell))) for cell in range(first, min(first + 8, sample.cells))]
        if any(mah for _, mah in row):
            yield "budget mAh " + "  ".join(f"{cell}: {mah}" for cell, mah in row if mah)
    yield from _fault_lines(bms)
    if bms.port.chip.notice:
        yield "front end  " + bms.port.chip.notice
    if bms.keeper.write_error:
        yield "storage    " + bms.keeper.write_error
    if not bms.keeper.settings_saved:
        yield "settings   changed and not saved"


def _fault_lines(bms: "Bms") -> "Iterator[str]":
    protection = bms.protection
    if not protection.active:
        yield "faults     none"
    for fault in faults.in_mask(protection.active | protection.warnings):
        kind = "fault     " if protection.active & fault.bit else "warning   "
        yield f"{kind} {fault.name}: {protection.reason(fault, bms.sample)}"


def _cell_lines(bms: "Bms") -> "Iterator[str]":
    sample, gauge, balancer, bleeding = bms.sample, bms.gauge, bms.balancer, _bleeding(bms)
    yield "cell    mV  SOC %  Qmax mAh   mohm  budget mAh  bled mAh"
    for cell in range(sample.cells):
        yield (
            f"{cell + 1:4} {sample.cell_mv[cell]:5} {gauge.cell_soc_pct(cell):6.1f} {gauge.qmax_mah(cell):9.0f}"
            + f" {gauge.resistance_mohm(cell):6.1f} {balancer.budget_mah(cell):11.1f} {balancer.bled_mah[cell]:9.1f}"
            + ("  " + balancer.verb if cell + 1 in bleeding else "")
        )


async def _status(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    return Reply(status_fields(console.bms), _status_lines(console.bms))


async def _cells(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    return Reply(_cell_fields(console.bms), _cell_lines(console.bms))


def fault_reply(bms: "Bms") -> Reply:
    return Reply(_fault_fields(bms), _fault_lines(bms))


async def _faults(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    return fault_reply(console.bms)


async def _log(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    entries = list(console.bms.keeper.journal.entries)
    records = ({"boot": boot, "uptime_s": at_s, "name": name, "text": text} for boot, at_s, name, text in entries)
    lines = (f"boot {boot} at {_duration(int(at_s))}  {name}: {text}" for boot, at_s, name, text in entries)
    return Reply((("log", records),), lines if entries else ("the log is empty",))


async def _limits(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    if not console.bms.port.ready:
        raise ValueError("the front end is not programmed; 'faults' says why")
    taken = console.bms.port.taken
    return Reply(sorted(taken.items()), None if taken else ("none: the front end keeps limits of its own",))


async def _version(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    board, chip = console.bms.board.NAME, console.bms.port.chip.name
    name, release = sys.implementation.name, ".".join(str(part) for part in sys.implementation.version[:3])
    return Reply(
        (
            ("version", __version__),
            ("board", board),
            ("front_end", chip),
            ("interpreter", name),
            ("interpreter_version", release),
        ),
        (f"evencell {__version__} on {board} ({chip}), {name} {release}",),
    )


COMMANDS: "tuple[Command, ...]" = (
    ("status", "", "the pack, and why anything is off", _status),
    ("cells", "", "a line per cell", _cells),
    ("faults", "", "active faults and warnings", _faults),
    ("log", "", "past faults and restarts", _log),
    ("limits", "", "the backstops that the front end took", _limits),
    ("version", "", "firmware, board and interpreter", _version),
)
