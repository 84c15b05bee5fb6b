from types import SimpleNamespace

import pytest

from evencell_host.link import LinkError, RefusalError, ports
from evencell_host.link.serial_link import SerialLink
from packs import HandPack, bench_for
from serial_boards import BenchBoard, Cable, DesktopBoard


@pytest.fixture
def cable(tmp_path):
    with bench_for(HandPack([3700, 3710, 3720, 3730])) as bench, Cable(tmp_path, BenchBoard(bench)) as cable:
        yield cable


@pytest.fixture
def link(cable):
    with SerialLink(ports.Port(cable.port)) as link:
        yield link


def test_a_stream_and_a_half_typed_command_are_got_past_without_running_or_stopping_anything(cable, link):
    bench = cable.board.bench
    with cable.lock:
        bench.console("stream 1")
        bench.write(b"switch both off")
    for _ in range(5):
        with cable.lock:
            bench.run(0.99)
        status = link.ask("status")
        assert (status["cells_mv"], status["charge_on"]) == ([3700, 3710, 3720, 3730], True)
    assert {byte for byte in cable.sent if byte < 32} == {*b"\r\x15"}


def test_a_refusal_carries_the_consoles_reason_and_the_link_goes_on(link):
    with pytest.raises(RefusalError, match=r"^cells 99 is out of range"):
        link.ask("set cells 99")
    assert link.ask("get cells") == {"cells": 4}


def test_a_control_character_is_never_sent(cable, link):
    with pytest.raises(RefusalError, match="plain ASCII"):
        link.ask("get \x03")
    assert cable.sent == b""


def test_the_link_comes_back_after_an_unplug(cable, link):
    link.ask("version")
    cable.unplug()
    for complaint in ("was lost", "there is no port"):
        with pytest.raises(LinkError, match=complaint):
            link.ask("version")
    cable.plug()
    assert link.ask("get cells") == {"cells": 4}


def test_a_restart_is_not_taken_for_a_reply(cable, link):
    link.ask("version")
    with cable.lock:
        cable.board.bench.write(b"reboot\r")
    with pytest.raises(LinkError, match="restarted"):
        link.ask("status")
    assert link.ask("get cells") == {"cells": 4}


def test_a_board_at_the_repl_is_told_from_a_silent_one(micropython, tmp_path):
    with DesktopBoard(micropython, tmp_path) as board, Cable(tmp_path, board) as cable:
        with pytest.raises(LinkError, match="evencell is not running"):
            SerialLink(ports.Port(cable.port)).ask("status")
        cable.board = SimpleNamespace(exchange=lambda data: b"")
        port = ports.Port(cable.port)
        port.patience_s = 0.1
        with pytest.raises(LinkError, match="no evencell console answers"):
            SerialLink(port).ask("status")
