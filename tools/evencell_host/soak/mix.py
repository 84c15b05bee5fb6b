"""Drawing a pack and its settings. They lie near the limits, so that a short run meets them."""

from functools import cache
from random import Random
from typing import Any

from evencell.settings import Settings
from evencell_host import paths
from evencell_host.sim import device
from evencell_host.sim.chips import rigs
from evencell_host.sim.pack import VirtualPack
from evencell_host.sim.pack.cells import CELL_TYPES


@cache
def load_board(name: str) -> tuple[Any, Any]:
    """The board file, and the firmware's module that knows which settings it takes."""
    firmware = device.detached(board=paths.board_file(name))
    return firmware.load("board"), firmware.load("evencell_app.board_settings")


def draw_pack(rng: Random, board: str) -> VirtualPack:
    rig = rigs()[board]
    cells = rng.randint(rig.min_cells, rig.max_cells if rng.random() < 0.2 else min(rig.max_cells, 8))
    level_pct, spread_pct = rng.choice(((4, 2), (11, 4), (50, 8), (80, 8), (80, 8), (96, 3), (99, 1)))
    return VirtualPack(
        rng.choice(sorted(CELL_TYPES)),
        rng.choice((400, 1000, 3000, 5000)),
        [level_pct + rng.uniform(-spread_pct, spread_pct) for _ in range(cells)],
        capacity_scale=[rng.uniform(0.9, 1.05) for _ in range(cells)],
        resistance_scale=[rng.uniform(0.7, 1.5) for _ in range(cells)],
        current_offset_ma=rng.uniform(-10, 10),
        temp_c=rng.uniform(10, 38),
        seed=rng.getrandbits(32),
    )


def draw_changes(rng: Random, settings: Settings, share: float) -> dict[str, object]:
    """New values for about this share of the settings that bear on safety. They may contradict each other."""
    chemistry, capacity_mah = settings.chemistry, settings["capacity_mah"]
    changes: dict[str, object] = {
        "algorithm": rng.choice(settings.row("algorithm").describe_allowed().split(", ")),
        "scan_ms": rng.choice((100, 250, 500, 1000, 2000, 5000)),
        "max_bleeding": rng.randint(1, 4),
        "balance_interval_ms": rng.choice((2000, 5000, 20_000)),
        "balance_settle_ms": rng.choice((10, 200, 1500)),
        "balance_in_discharge": rng.choice(("on", "off")),
        "balance_floor_mv": rng.randint(chemistry.knee_mv - 100, chemistry.top_mv),
        "balance_hot_c": rng.randint(35, 55),
        "release_delay_ms": rng.choice((0, 500, 3000)),
        "overcurrent_retry_ms": rng.choice((1000, 5000)),
        "cell_overvoltage_trip_mv": chemistry.full_mv + rng.randint(-60, 100),
        "cell_undervoltage_trip_mv": chemistry.empty_mv + rng.randint(-100, 300),
        "charge_overcurrent_trip_ma": rng.randint(capacity_mah // 2, 2 * capacity_mah),
        "discharge_overcurrent_trip_ma": rng.randint(capacity_mah, 3 * capacity_mah),
        "charge_hot_trip_c": rng.randint(40, 55),
        "charge_cold_trip_c": rng.randint(-5, 8),
    }
    for fault in ("cell_overvoltage", "cell_undervoltage", "charge_overcurrent", "discharge_overcurrent", "charge_hot"):
        changes[f"{fault}_delay_ms"] = rng.choice((0, 300, 1000, 4000))
    return {name: value for name, value in changes.items() if rng.random() < share}


def draw_settings(rng: Random, name: str, pack: VirtualPack) -> Settings:
    """Settings that the board takes."""
    board, rules = load_board(name)
    described: Settings = rules.defaults(board).changed(
        {"cells": pack.cells, "chemistry": pack.chemistry, "capacity_mah": round(pack.capacity_mah)}
    )
    for _ in range(50):
        try:
            settings = described.changed(draw_changes(rng, described, 0.6))
            list(rules.check(board, settings))
        except ValueError:
            continue
        return settings
    return described
