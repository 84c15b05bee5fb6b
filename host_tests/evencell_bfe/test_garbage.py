"""Whatever comes back on the bus, the firmware keeps running and closes no switch that should be open."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evencell_host.sim.injection import mend
from packs import BOARDS, HandPack, bench_for

ONE_PER_LINK = (
    "pico_bq76952",
    "pico_bq76952_spi",
    "esp32_bq76942",
    "pico_raa489206",
    "pico_raa489206_spi",
    "pico_ata6870",
    "pico_bq2084",
    "pico_bq29312",
)
on_boards = pytest.mark.parametrize(
    ("board", "examples"),
    [(name, 3) for name in ONE_PER_LINK] + [pytest.param(name, 25, marks=pytest.mark.slow) for name in BOARDS],
)
seeds = st.integers(0, 2**32).map(random.Random)


class WatchedPack(HandPack):
    could_charge = could_discharge = False

    def step(self, dt_s, balance_ma, charge_on, discharge_on):
        super().step(dt_s, balance_ma, charge_on, discharge_on)
        self.could_charge |= charge_on
        self.could_discharge |= discharge_on


def noise(rng):
    return lambda reply: rng.randbytes(len(reply))


def one_byte(value):
    return lambda reply: bytes([value]) * len(reply)


def damage(rng, rate):
    def garble(reply):
        damaged = bytearray(reply)
        while rng.random() < rate:
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        return bytes(damaged)

    return garble


def assert_recovers(bench):
    mend(bench)
    bench.pack.cell_mv = [3900] * 4
    for _ in range(2):
        bench.run(2)
        bench.console("clear")
    bench.run(2)
    assert (bench.status()["faults"], bench.mcu.resets) == ([], 0)
    assert bench.chip.charge_on


@on_boards
def test_garbage_is_a_fault_and_closes_no_switch(board, examples):
    @settings(max_examples=examples)
    @given(seeds.map(noise) | st.integers(0, 255).map(one_byte), st.booleans())
    def check(garble, from_boot):
        pack = WatchedPack([3900] * 4)
        bench = bench_for(pack, board, scan_ms=500)
        bench.bus_faults.garble = garble if from_boot else None
        with bench:
            if not from_boot:
                bench.run(1.2)
                bench.bus_faults.garble = garble
                bench.run(1.5)
                pack.could_charge = pack.could_discharge = False
            bench.run(3)
            assert {"stale_data", "wrong_chip", "implausible_data"} & set(bench.status()["faults"])
            assert not (pack.could_charge or pack.could_discharge) or board == "pico_bq2084"  # it runs its own
            assert_recovers(bench)

    check()


@on_boards
def test_damaged_replies_never_let_an_overcharged_cell_be_charged(board, examples):
    @settings(max_examples=examples)
    @given(seeds, st.sampled_from((0.03, 0.1, 0.4)))
    def check(rng, rate):
        pack = WatchedPack([4150, 4275, 4150, 4150])  # short of the chip's own trip, so it is up to the firmware
        with bench_for(pack, board, scan_ms=500, algorithm="off") as bench:
            bench.bus_faults.garble = damage(rng, rate)
            bench.run(12)
            assert not pack.could_charge or board == "pico_bq2084"
            assert pack.bled_cells() == []
            assert_recovers(bench)

    check()
