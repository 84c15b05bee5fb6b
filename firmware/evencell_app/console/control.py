"""Commands that act on the pack."""

import machine
from micropython import const

from evencell_app.console.arguments import expect, number, word
from evencell_app.console.reply import Reply, done
from evencell_app.console.report import fault_reply

TYPE_CHECKING = False
if TYPE_CHECKING:
    from evencell_app.console import Command, Console

_ZERO_SCANS = const(8)


async def _clear(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    bms = console.bms
    bms.keeper.accept_losses(bms)
    bms.port.clear_faults()
    await bms.next_check()  # so that the sample shows which alarms came back
    bms.protection.clear()
    await bms.next_check()
    return fault_reply(bms)


async def _balance(console: "Console", arguments: list[str]) -> Reply:
    bms = console.bms
    if arguments == ["stop"]:
        bms.balancer.bleed((), 0)
        return done("manual balancing stopped")
    expect(arguments, 2, 2)
    if not bms.port.chip.host_balancing:
        raise ValueError(f"the {bms.port.chip.name} takes no balancing commands")
    if bms.settings.text("algorithm") == "chip":
        raise ValueError("the chip is running the balancing; 'set algorithm off' first")
    if bms.bleeders.testing:
        raise ValueError("a self-test is running; 'selftest stop' ends it")
    cells = [number(text, "cell", 1, bms.sample.cells) - 1 for text in arguments[0].split(",")]
    seconds = number(arguments[1], "the time in seconds", 1, 86400)
    bms.balancer.bleed(cells, 1000 * seconds)
    return done(f"{bms.balancer.verb} {arguments[0]} for {seconds} s, as far as the limits allow")


async def _selftest(console: "Console", arguments: list[str]) -> Reply:
    if not console.bms.bleeders.test:
        await console.bms.next_check()  # loading takes a while, and just after a scan there is time
    from evencell_app.console.selftest import perform  # only now, to spare the heap

    return await perform(console.bms, arguments)


async def _switch(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 2, 2)
    bms = console.bms
    which = word(arguments[0], "the switch", ("charge", "discharge", "both"))
    hold = word(arguments[1], "its state", ("off", "auto")) == "off"
    if not bms.port.chip.has_switches:
        raise ValueError(f"the {bms.port.chip.name} runs its switches itself")
    if which != "discharge":
        bms.hold_charge = hold
    if which != "charge":
        bms.hold_discharge = hold
    await bms.next_check()
    return done(f"{which} held off" if hold else f"{which} left to protection")


async def _zero(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    bms = console.bms
    total_ma = 0
    for _ in range(_ZERO_SCANS):
        await bms.next_check()
        if bms.charge_on or bms.discharge_on:
            raise ValueError("current may be flowing; 'switch both off' first")
        if not bms.sample.trusted:
            raise ValueError("the readings are in doubt; 'faults' says why")
        total_ma += bms.sample.current_ma
    offset_ma = bms.settings["current_offset_ma"] + round(total_ma / _ZERO_SCANS)
    await bms.change_settings({"current_offset_ma": offset_ma})
    return Reply((("current_offset_ma", offset_ma),))


async def _register(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 1, 2)
    address = number(arguments[0], "the address", 0, 0xFFFF)
    count = number(arguments[1], "the count", 1, 32) if len(arguments) > 1 else 1
    data = console.bms.port.chip.read_register(address, count)
    text = " ".join(f"{byte:02x}" for byte in data)
    return Reply((("address", address), ("bytes", list(data))), (f"0x{address:02x}: {text}",))


async def _reboot(console: "Console", arguments: list[str]) -> Reply:
    expect(arguments, 0, 0)
    bms = console.bms

    def restart() -> None:
        bms.port.chip.stop()
        bms.keeper.shut_down(bms)
        machine.reset()

    console.afterwards = restart
    return done("restarting")


COMMANDS: "tuple[Command, ...]" = (
    ("clear", "", "end the faults whose cause is gone, latched ones too", _clear),
    ("balance", "CELL[,CELL...] SECONDS|stop", "bleed cells by hand", _balance),
    ("selftest", "[start [SECONDS]|stop]", "test the bleeders, or show how that is going", _selftest),
    ("switch", "charge|discharge|both off|auto", "hold a switch open, or let it go", _switch),
    ("zero", "", "measure the current offset, with both switches off", _zero),
    ("register", "ADDRESS [COUNT]", "read the front end's raw bytes", _register),
    ("reboot", "", "restart; unsaved settings are lost", _reboot),
)
