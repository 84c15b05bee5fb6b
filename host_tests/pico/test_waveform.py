"""The ATA6870's switching waveform, read off the pins of an emulated Pico that runs the stock MicroPython image."""

import os
from itertools import pairwise

import pytest

from evencell_host.deploy import modules
from evencell_host.deploy.build import _compile, build
from evencell_host.emulator import find_image
from evencell_host.errors import UserError
from evencell_host.sim.pec import pec
from evencell_host.sim.spi_trace import decode
from packs import HandPack

pytestmark = pytest.mark.slow

CS, SCK, MOSI = 17, 18, 19
INDUCTIVE, CAPACITIVE = "pico_ata6870_inductive", "pico_ata6870_capacitive"
SCAN_THEN_SWITCH = """
import machine, micropython, time
from board import front_end
from evencell.limits import Limits
from evencell.sample import Sample
limits, sample, cells = Limits({cells}), Sample({cells}), bytearray({cells})
limits.scan_ms = {scan_ms}
cells[{cell}] = 1
def scan():
    while wait_ms := front_end.read(sample):
        time.sleep_ms(wait_ms)
front_end.configure(limits)
scan()
"""


def unlinked(board):
    """The board and the libraries without the app, each module under its own name, for use at the REPL."""
    sources = modules.for_board(board)
    names = [name for name in sources if not name.startswith(("main", "evencell_app"))]
    return {name.removesuffix(".py") + ".mpy": _compile(sources[name].read_bytes(), name, "armv6m") for name in names}


def boot(board, cells, *, app=True):
    try:
        image = find_image(os.environ.get("UF2"))
    except UserError as error:
        pytest.skip(str(error))
    from evencell_host.emulator.pico import Pico

    files = build(board, "armv6m") if app else unlinked(board)
    pico = Pico(image, board, HandPack([3900] * cells), files)
    if app:
        pico.expect(b"evencell> ", 30)
    else:
        pico.run(1)
    return pico


class Analyser:
    def __init__(self, pico):
        self._traces = {pin: pico.trace(pin) for pin in (MOSI, CS, SCK)}

        # While its CPU sleeps, the emulator steps the PIO only once for each alarm.
        def tick():
            metronome.schedule(200 if pico.mcu.gpio[CS].function_select == 6 else 10_000)

        metronome = pico.mcu.clock.create_alarm(tick)
        tick()

    def bursts(self):
        """Runs of the PIO's frames. Those of the SPI block part them: the emulator shows no SCK for these."""
        edges = [(at_us, pin, bool(high)) for pin, trace in self._traces.items() for at_us, high in trace]
        found = [[]]
        for frame in decode(sorted(edges, key=lambda edge: edge[0]), cs=CS, sck=SCK, mosi=MOSI):
            if frame.bits:
                found[-1].append(frame)
            elif found[-1]:
                found.append([])
        return [burst for burst in found if burst]


def frame_for(chip, outputs):
    message = bytes((0x13, outputs))
    return (1 << chip).to_bytes(2, "big") + message + bytes((pec(message),))


def check(burst, *, chip, switched, idle, hz):
    assert [frame.data for frame in burst] == [frame_for(chip, switched), frame_for(chip, idle)] * (len(burst) // 2)
    assert {frame.bits for frame in burst} == {40}
    halves_us = [later.end_us - earlier.end_us for earlier, later in pairwise(burst)]
    assert (min(halves_us), max(halves_us)) == pytest.approx((500_000 / hz,) * 2, rel=0.01)
    assert min(later.start_us - earlier.end_us for earlier, later in pairwise(burst)) > 7.7  # 8, less the metronome
    on_us, off_us = (sum(halves_us[first::2]) / len(halves_us[first::2]) for first in (0, 1))
    print(f"{1e6 / (on_us + off_us):.1f} Hz, duty {100 * on_us / (on_us + off_us):.2f} %, {length_ms(burst):.1f} ms")


def length_ms(burst):
    return (burst[-1].end_us - burst[0].start_us) / 1000


def test_the_firmware_switches_between_scans_and_ctrl_c_ends_on_a_whole_period():
    pico = boot(INDUCTIVE, 6)
    for line in ("set algorithm off", "set cells 6", "set chemistry nmc", "set capacity_mah 3000"):
        assert not pico.console(line).startswith("error")
    pico.run(1)
    analyser = Analyser(pico)
    pico.console("balance 2,3 60")
    assert pico.run(2, lambda: len(pico.trace(CS)) > 2500 and pico.mcu.gpio[CS].function_select == 6)
    pico.write(b"\x03")
    pico.expect(b">>> ")
    *whole, cut = analyser.bursts()
    assert len(whole) >= 2
    for burst in (*whole, cut):
        check(burst, chip=0, switched=0b111001, idle=0b111111, hz=2950)
    assert length_ms(cut) < length_ms(whole[-1]) < 80
    assert (pico.chip.chain.chips[0].disch, pico.chip.misuse) == (0b111111, {})


@pytest.mark.parametrize(
    ("board", "cells", "cell", "expected"),
    [
        (INDUCTIVE, 12, 6, {"chip": 1, "switched": 0b111110, "idle": 0b111111, "hz": 2950}),
        (CAPACITIVE, 36, 1, {"chip": 0, "switched": 0b000010, "idle": 0, "hz": 1475}),
        (CAPACITIVE, 96, 95, {"chip": 15, "switched": 0b100000, "idle": 0, "hz": 737.5}),
    ],
)
def test_with_python_stalled_a_burst_ends_by_itself_at_the_idle_level(board, cells, cell, expected):
    scan_ms = 100 if cells < 30 else 250
    pico = boot(board, cells, app=False)
    pico.execute(SCAN_THEN_SWITCH.format(cells=cells, cell=cell, scan_ms=scan_ms))
    analyser = Analyser(pico)
    stall = "scan(); front_end.set_balancing(cells); machine.disable_irq()\rwhile True: pass\r\r"
    pico.write(stall.encode())
    assert pico.run(1, lambda: pico.trace(SCK))
    pico.run(1.2 * scan_ms / 1000)
    (burst,) = analyser.bursts()
    check(burst, **expected)
    assert scan_ms / 4 < length_ms(burst) < scan_ms
    assert pico.trace(CS)[-1] == (burst[-1].end_us, True)


def test_scans_and_their_bursts_allocate_nothing():
    pico = boot(INDUCTIVE, 6, app=False)
    pico.execute(SCAN_THEN_SWITCH.format(cells=6, cell=2, scan_ms=100))
    analyser = Analyser(pico)
    locked = "def locked():\n micropython.heap_lock()\n scan()\n time.sleep_ms(20)\n scan()\n micropython.heap_unlock()"
    pico.execute(locked + "\nfront_end.set_balancing(cells)\nlocked()\nfront_end.stop()")
    assert len(analyser.bursts()) >= 2
