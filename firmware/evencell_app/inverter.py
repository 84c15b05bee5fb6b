"""The task that tells an inverter its limits once a second. Loaded only on a board that has `can`."""

import asyncio
from time import ticks_add, ticks_diff, ticks_ms

from micropython import const

from evencell import faults, inverter_frames, operating_limits

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell_app.bms import Bms
    from evencell_bfe.mcp2515 import Mcp2515

_PERIOD_MS = const(1000)
_FRAME_GAP_MS = const(50)
_SETTLE_MS = const(6)


async def talk(bms: "Bms", can: "Mcp2515") -> None:
    """Keeps `bms.inverter_link` saying how it goes."""
    deadline = ticks_ms()
    while True:
        bms.inverter_link = await _send_once(bms, can)
        deadline = ticks_add(deadline, _PERIOD_MS)
        if ticks_diff(deadline, ticks_ms()) < 0:
            deadline = ticks_ms()
        await asyncio.sleep_ms(ticks_diff(deadline, ticks_ms()))


async def _send_once(bms: "Bms", can: "Mcp2515") -> str:
    inverter = bms.settings.text("inverter")
    if inverter == "off":
        return "off"
    if not (can.is_running() or await _restart(can)):
        return "the CAN controller does not answer"
    if not bms.gauge.ready:  # an inverter acts on zeros, and waits for what it has not heard
        return "waiting for the first readings"
    heard = True
    for identifier, data in inverter_frames.frames(inverter, await _report(bms)):
        can.send(identifier, data)
        await asyncio.sleep_ms(_FRAME_GAP_MS)
        heard &= can.finish()
        await asyncio.sleep_ms(1)  # a withdrawn frame that is on the wire still owns the buffer
    return "sending" if heard else "nobody acknowledges; check the cable, its termination and the crystal"


async def _restart(can: "Mcp2515") -> bool:
    can.reset()
    await asyncio.sleep_ms(_SETTLE_MS)
    if not can.start():
        return False
    await asyncio.sleep_ms(_SETTLE_MS)
    return can.is_running()


async def _report(bms: "Bms") -> inverter_frames.Report:
    settings, sample, report = bms.settings, bms.sample.copy(), inverter_frames.Report()
    report.charge_limit_mv = bms.charge_limit_mv()
    report.charge_limit_ma = bms.charge_limit_ma()
    await asyncio.sleep_ms(0)
    report.discharge_limit_ma = bms.discharge_limit_ma()
    report.discharge_limit_mv = operating_limits.discharge_limit_mv(settings)
    await asyncio.sleep_ms(0)
    report.pack_mv, report.current_ma = sample.sum_mv, sample.current_ma
    report.low_mv, report.high_mv = sample.low_mv, sample.high_mv
    report.coldest_c, report.hottest_c = sample.coldest_c, sample.hottest_c
    report.soc_pct, report.soh_pct = bms.gauge.soc_pct, bms.gauge.soh_pct
    report.capacity_mah = settings["capacity_mah"]
    report.faults = faults.names(bms.protection.active)
    report.warnings = faults.names(bms.protection.warnings)
    return report
