import io
import re

import pytest
from rich.console import Console

from evencell_host.monitor.view import View
from evencell_host.monitor.watch import Reading
from packs import HandPack, bench_for

FAULTS = ["cell_overvoltage", "charge_hot", "open_wire", "switch_stuck", "die_hot", "cell_spread"]


@pytest.fixture(scope="module")
def real_status():
    with bench_for(HandPack([3700] * 4)) as bench:
        return bench.status()


@pytest.fixture
def screen(real_status):
    def draw(cells, width=80, height=24, encoding="utf-8", trouble="", **fields):
        status = real_status | {
            "cells_mv": [3601 + cell for cell in range(cells)],
            "cell_soc_pct": [50 + 10 * cell / cells for cell in range(cells)],
            "qmax_mah": [280_000] * cells,
            "budget_mah": [1234] * cells,
            "balancing": [2],
        }
        file = io.TextIOWrapper(io.BytesIO(), encoding)
        console = Console(file=file, width=width, height=height, color_system=None)
        console.print(View(Reading("evencell", 0, status | fields, {2: 3725}, trouble)))
        file.seek(0)
        return file.read()

    return draw


@pytest.mark.parametrize("cells", [4, 16, 17, 24, 33, 48, 64, 80, 96])
@pytest.mark.parametrize("faults", [0, 2, 6])
def test_every_cell_and_every_fault_is_on_an_80_by_24_screen(screen, cells, faults):
    reasons = dict.fromkeys(FAULTS, "a reason that goes on " * 4)
    text = screen(cells, faults=FAULTS[:faults], reasons=reasons)
    assert len(text.splitlines()) <= 24
    assert all(f"{cell:2} {3600 + cell} " in text for cell in range(1, cells + 1))
    assert all(name in text for name in FAULTS[:faults])
    assert text.count("*") == 2  # the legend's, and cell 2's


def test_with_room_a_cell_shows_its_soc_qmax_budget_and_time_bled(screen):
    assert re.search(r"\n 2 3602 █+.? +52.5 +280000 +1234 mAh +\*1:02:05\n", screen(4))
    assert screen(96, width=200, height=50).count("280000") == 96 + 2


def test_a_fuller_cell_has_a_longer_bar(screen):
    bars = [line.count("█") for line in screen(4).splitlines()[-4:]]
    assert bars == sorted(set(bars))


def test_reasons_and_limits_are_shown(screen):
    text = screen(
        4,
        faults=["charge_hot"],
        reasons={"charge_hot": "hottest sensor 47 C [limit 45]"},
        discharge_on=False,
        discharge_off_reason="held off",
        charge_limit_mv=16800,
        charge_limit_ma=1500,
    )
    assert "charge_hot: hottest sensor 47 C [limit 45]" in text
    assert "charge    on  limit 1.5 A, 16.80 V" in text
    assert "discharge off  held off" in text


def test_old_values_are_marked_as_old(screen):
    assert "offline   old values" in screen(96, trouble="unplugged", faults=FAULTS).splitlines()[1]


@pytest.mark.parametrize("cells", [4, 96])
def test_a_terminal_without_unicode_gets_ascii_bars(screen, cells):
    assert re.search(f"{3600 + cells} [#=]", screen(cells, encoding="ascii"))


@pytest.mark.parametrize(("width", "height"), [(1, 1), (20, 5), (40, 12)])
def test_a_tiny_terminal_gets_what_fits(screen, width, height):
    lines = screen(96, width, height, faults=FAULTS).splitlines()
    assert (len(lines), max(map(len, lines))) == (height, width)
