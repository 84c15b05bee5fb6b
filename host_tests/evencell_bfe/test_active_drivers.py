"""The drivers of the active circuits, and that their virtual hardware notices what would harm real parts."""

import pytest

from driven import Driven
from evencell_host.sim.chips import rigs
from evencell_host.sim.device import Device

GIVE, TAKE = 1, 2
LONG_PULSE = "a switch was left on: a long pulse"


def driven(board, cells=6, **limits):
    rig = Driven(board, [3900] * cells).configure(**limits)
    rig.run(1)
    return rig


def pin(rig, number):
    return Device(rig.mcu).load("machine").Pin(number, 1)


@pytest.mark.parametrize(("cells", "hz"), [(6, 2950), (30, 2950), (31, 1475), (55, 737.5), (96, 737.5)])
def test_a_longer_chain_switches_more_slowly_and_always_at_half_duty(cells, hz):
    rig = driven("pico_ata6870_capacitive", cells, scan_ms=250)
    rig.bleed(cells - 1)
    rig.run(0.5)
    assert 1e6 / rig.chip.burst.period_us == pytest.approx(hz, abs=0.2)
    assert rig.driver.switching_hz(cells) == pytest.approx(hz, abs=1.1)
    assert rig.chip.low_us == {cells - 1: rig.chip.burst.period_us / 2}
    assert not rig.chip.misuse


def test_without_another_scan_a_burst_ends_with_every_inductive_switch_off():
    rig = driven("pico_ata6870_inductive")
    rig.bleed(1, 4)
    rig.scan()
    assert rig.chip.bleeding() == [1, 4]
    rig.sleep_ms(100)
    assert (rig.chip.bleeding(), rig.chip.chain.chips[0].disch, rig.chip.misuse) == ([], 0b111111, {})


@pytest.mark.parametrize("after_us", range(1000, 1340, 85))
@pytest.mark.parametrize("call", ["stop", "configure", "register", "none"])
def test_whatever_cuts_a_burst_short_lets_it_finish_its_period(call, after_us):
    rig = driven("pico_ata6870_inductive")
    rig.bleed(2)
    rig.scan()
    rig.mcu.spend(after_us)
    calls = {"stop": rig.driver.stop, "configure": rig.configure, "none": rig.bleed}
    calls.get(call, lambda: rig.driver.read_register(0x109, 1))()
    assert rig.chip.bleeding() == []
    rig.sleep_ms(30)
    assert (rig.chip.chain.chips[0].disch, rig.chip.misuse) == (0b111111, {})


def test_the_bench_shows_the_long_pulse_of_an_mcu_that_dies_with_a_switch_on():
    for after_us, expected in ((1100, {}), (1270, {LONG_PULSE: 1})):
        rig = driven("pico_ata6870_inductive")
        rig.bleed(2)
        rig.scan()
        rig.mcu.spend(after_us)
        rig.mcu.halt(1)
        rig.chip.advance(0.001)
        assert rig.chip.misuse == expected


@pytest.mark.parametrize("board", ["pico_ata6870", "pico_ata6870_capacitive"])
def test_the_other_boards_polarity_would_leave_inductive_switches_on(board):
    rig = Driven(board, [3900] * 6, rigs()["pico_ata6870_inductive"])
    rig.configure().bleed(2)
    rig.run(0.3)
    assert LONG_PULSE in rig.chip.misuse


def test_a_chain_that_can_be_powered_down_is_refused_for_inductive_stages():
    rig = Driven("pico_ata6870_capacitive", [3900] * 6)
    with pytest.raises(ValueError, match="no power pin"):
        type(rig.driver)(rig.driver._chain, idle_high=True, current=None, contactors=None)


def test_stages_on_two_chips_are_refused():
    rig = driven("pico_ata6870_inductive", 12)
    with pytest.raises(rig.error, match="one ATA6870"):
        rig.bleed(5, 6)
    rig.run(0.3)
    assert rig.pack.bled_cells() == []


@pytest.mark.parametrize(
    ("board", "routes"), [("buckboost", [(2, 1), (1, 2), (2, 3)]), ("flyback", [(2, None), (None, 2), (None, 3)])]
)
def test_a_converter_turns_round_only_while_it_is_off(board, routes):
    rig = driven("pico_bq76952_" + board, 4)
    for stages in ((0, 0, GIVE, 0), (0, 0, TAKE, 0), (0, 0, 0, TAKE)):
        rig.driver.set_balancing(bytearray(stages))
        rig.run(0.2)
    assert (list(rig.chip.ledger.drawn_mah), rig.chip.misuse) == (routes, {})


@pytest.mark.parametrize(("board", "stages"), [("flyback", (GIVE, TAKE, 0, 0)), ("buckboost", (GIVE, 0, 0, 0))])
def test_a_forbidden_combination_is_refused_with_everything_off(board, stages):
    rig = driven("pico_bq76952_" + board, 4)
    rig.bleed(3)
    with pytest.raises(rig.error, match="forbidden"):
        rig.driver.set_balancing(bytearray(stages))
    assert (rig.chip.bleeding(), rig.chip.misuse) == ([], {})


@pytest.mark.parametrize(
    ("number", "level", "harm"),
    [
        (8, 1, "two windings conducted at once"),
        (26, 0, "the direction changed under current"),
        (12, 1, "a stage with no cell was enabled"),
    ],
)
def test_the_virtual_flyback_records_a_forbidden_combination(number, level, harm):
    rig = driven("pico_bq76952_flyback", 4)
    rig.bleed(3)
    pin(rig, number).value(level)
    assert list(rig.chip.misuse) == [harm]


@pytest.mark.parametrize(
    ("board", "drawn_ma", "efficiency"),
    [
        ("pico_ata6870_inductive", 470, 0.82),
        ("pico_bq76952_buckboost", 1000, 0.90),
        ("pico_bq76952_flyback", 1000, 0.81),
    ],
)
def test_each_virtual_stage_draws_its_current_and_loses_its_share(board, drawn_ma, efficiency):
    rig = Driven(board, [4000] * 4).configure(scan_ms=5000)
    rig.bleed(2)
    rig.run(20)
    (drawn_mah,) = rig.chip.ledger.drawn_mah.values()
    assert drawn_mah * 3600 / 20 == pytest.approx(drawn_ma, rel=0.04)
    assert 1 - sum(rig.pack.bled_mah) / drawn_mah == pytest.approx(efficiency, abs=0.01)


def test_the_virtual_capacitor_carries_the_notes_28_ma_downhill_and_loses_no_charge():
    rig = Driven("pico_ata6870_capacitive", [3870, 3800, 3800]).configure(scan_ms=5000)
    rig.bleed(1)
    rig.run(20)
    assert [mah * 3600 / 20 for mah in rig.pack.bled_mah] == pytest.approx([28, -28, 0], abs=1)
    assert sum(rig.pack.bled_mah) == pytest.approx(0, abs=1e-9)
