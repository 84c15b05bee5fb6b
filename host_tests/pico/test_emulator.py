"""The emulated Pico itself, and the machine code that only it can run."""

import ast
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import pytest

from evencell_host import paths
from evencell_host.sim.pack import VirtualPack

pytestmark = pytest.mark.slow


@pytest.fixture
def blank(new_pico):
    def make(board="pico_bq76952", files=None):
        pico = new_pico(board, VirtualPack("nmc", 3000, [50] * 4), files)
        assert pico.run(1, lambda: pico.usb.connected)
        return pico

    return make


def test_sleep_passes_time_and_costs_no_cpu(blank):
    pico = blank()
    code = "import time\nbegan = time.ticks_ms()\ntime.sleep(5)\nprint(time.ticks_diff(time.ticks_ms(), began))"
    assert int(pico.execute(code)) == pytest.approx(5000, abs=2)
    assert pico.cpu_us < 50_000


def test_an_i2c_transfer_reaches_the_chip_and_takes_its_wire_time(blank):
    pico = blank()
    code = "from machine import I2C, Pin\nprint(list(I2C(0, scl=Pin(5), sda=Pin(4)).readfrom_mem(8, 0x14, 4)))"
    low, _, high, _ = ast.literal_eval(pico.execute(code))
    assert low + 256 * high == pytest.approx(pico.pack.cell_mv[0], abs=5)
    assert pico.wire_us == pytest.approx(7 * 9 / 0.4, rel=0.01)


def test_pwm_and_the_adc_are_on_the_wires(blank):
    pico = blank("pico_ata6870")
    code = "from machine import *\nPWM(Pin(20), freq=500_000, duty_u16=32768)\nprint(ADC(Pin(26)).read_u16())"
    assert int(pico.execute(code)) == pytest.approx(32768, abs=100)
    assert pico.wires.pins[20].pwm_hz == 500_000


def test_a_trace_shows_the_edges_that_pio_makes_while_the_cpu_is_awake(blank):
    pico = blank()
    edges = pico.trace(2)
    pico.execute(
        "import machine, rp2, time\n@rp2.asm_pio(set_init=rp2.PIO.OUT_LOW)\ndef square():\n"
        " set(pins, 1)\n set(pins, 0)\nmachine = rp2.StateMachine(0, square, freq=10_000, set_base=machine.Pin(2))\n"
        "machine.active(1)\nfor _ in 1, 2, 3: time.sleep_us(900)\nmachine.active(0)"
    )
    assert [later - at for (at, _), (later, _) in pairwise(edges[5:15])] == pytest.approx([100] * 9, abs=1)


def test_a_watchdog_that_is_not_fed_resets_the_board_and_frees_its_pins(blank):
    pico = blank()
    pico.execute("from machine import *\nPin(6, Pin.OUT, value=0)\nWDT(timeout=500)")
    assert pico.wires.pins[6].level is False
    pico.run(2)
    assert (pico.resets, pico.wires.pins[6].level) == (1, None)


def test_mpremote_copies_a_file_through_the_tcp_port(blank, tmp_path):
    from evencell_host.emulator.tcp import serve

    pico = blank()
    (tmp_path / "note").write_bytes(bytes(range(256)))
    with serve(pico) as port:
        subprocess.run([sys.executable, "-m", "mpremote", "connect", port, "cp", tmp_path / "note", ":"], check=True)
    assert pico.files() == {"note": bytes(range(256))}


def test_on_armv6m_each_viper_kernel_equals_its_plain_twin(blank):
    files = {f"evencell/kernels/{path.name}": path.read_bytes() for path in paths.LIB.glob("evencell/kernels/*.py")}
    files["twins.py"] = (Path(__file__).parents[1] / "evencell/kernels/twins.py").read_bytes()
    tuned, compared, differing = ast.literal_eval(blank(files=files).execute("import twins\nprint(twins.compare(6))"))
    assert (tuned, compared > 0, differing) == (True, True, [])
