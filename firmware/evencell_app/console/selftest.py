"""The `selftest` command. It is imported when it is first used."""

from evencell_app.console.arguments import UsageError, expect, number, word
from evencell_app.console.reply import Reply

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from evencell.selftest import SelfTest
    from evencell_app.bms import Bms


async def perform(bms: "Bms", arguments: list[str]) -> Reply:
    expect(arguments, 0, 2)
    action = word(arguments[0], "the action", ("start", "stop")) if arguments else ""
    if action == "stop" and len(arguments) > 1:
        raise UsageError("too many arguments")
    turn_s = number(arguments[1], "a turn's length in seconds", 10, 600) if len(arguments) > 1 else 0
    if action == "start" or not (action or bms.bleeders.test):
        _refuse_if_impossible(bms)
        bms.bleeders.start_test(turn_s)
    test = bms.bleeders.test
    if not test:
        raise ValueError("no self-test has been started")
    if action == "stop":
        test.stop()
    fields = (
        ("state", test.state),
        ("progress_pct", test.progress_pct),
        ("bleeders", (verdict for verdict in test.verdicts)),
        ("reasons", (reason for reason in test.reasons)),
    )
    return Reply(fields, _lines(test))


def _refuse_if_impossible(bms: "Bms") -> None:
    if not bms.port.chip.host_balancing:
        raise ValueError(f"the {bms.port.chip.name} takes no balancing commands")
    if not bms.bleeders.bleed_ma:
        raise ValueError("this board has no bleeders")
    if bms.settings.text("algorithm") == "chip":
        raise ValueError("the chip is running the balancing; 'set algorithm off' first")
    if bms.bleeders.testing:
        raise ValueError("a self-test is running; 'selftest stop' ends it")
    if not bms.protection.balance_ok:
        raise ValueError("a fault forbids bleeding; 'faults' says which")
    if bms.sample.cells < 2:
        raise ValueError("the test compares cells, so it needs two")


def _lines(test: "SelfTest") -> "Iterator[str]":
    if test.state == "running":
        yield f"self-test running, at least {test.progress_pct} % done; 'selftest' shows it again"
    else:
        yield f"self-test {test.state}; 'selftest start' runs it anew"
    for cell, verdict in enumerate(test.verdicts):
        yield f"cell {cell + 1:2}  {verdict:13}  {test.reasons[cell]}"
