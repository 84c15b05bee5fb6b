"""How close the balancer comes to the physical limit, and whether it leaves alone what it should.

python benchmarks/balancing.py                                              everything: hours
python benchmarks/balancing.py random --seeds 1 --chemistry nmc --cells 8   one pack: a minute
"""

import argparse
import math
import random
import statistics
import sys
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import tomlkit
from rich import box
from rich.console import Console
from rich.table import Table

from evencell_host.errors import UserError
from evencell_host.scenario import runner
from evencell_host.scenario.batch import run_jobs
from evencell_host.scenario.figures import Run
from evencell_host.scenario.limit import Limit, physical_limit
from evencell_host.scenario.report import number
from evencell_host.scenario.schema import MAX_HOURS, Scenario

Options = argparse.Namespace
Named = dict[str, Scenario]

C_RATE = 0.5
REST_H = 1
CYCLE_USABLE_H = 1 / C_RATE + 2 * REST_H
CYCLES_AFTER_LEVEL = 2
GIVE_UP_LIMITS = 4


def make_scenario(options: Options, hours: float, pack: dict[str, object], **more: object) -> Scenario:
    pack = {"model": options.model, "current_offset_ma": options.current_offset_ma, **pack}
    settings = dict(setting.partition("=")[::2] for setting in options.set)
    return Scenario.model_validate({"board": options.board, "hours": hours, "pack": pack, "settings": settings, **more})


def cycle(capacity_mah: int) -> dict[str, float]:
    current_ma, rest_s = C_RATE * capacity_mah, REST_H * 3600
    return {"charge_ma": current_ma, "discharge_ma": current_ma, "rest_full_s": rest_s, "rest_empty_s": rest_s}


def random_pack(chemistry: str, cells: int, seed: int) -> dict[str, object]:
    generator = random.Random(f"{cells} {seed}")

    def spread(centre: float, half_width: float) -> list[float]:
        return [round(centre + generator.uniform(-half_width, half_width), 3) for _ in range(cells)]

    return {
        "chemistry": chemistry,
        "capacity_mah": generator.randrange(3000, 5000, 100),
        "soc_pct": spread(generator.uniform(30, 70), 5),
        "capacity_scale": spread(1, 0.04),
        "resistance_scale": spread(1, 0.15),
        "offset_mv": spread(0, 2),
        "seed": seed,
    }


def random_case(options: Options, pack: dict[str, object]) -> tuple[Scenario, Limit]:
    """The pack in its cycle, made larger if need be until the limit is two cycles or more."""
    while True:
        duty = cycle(int(str(pack["capacity_mah"])))
        scenario = make_scenario(options, MAX_HOURS, pack, cycle=duty, cycles_after_level=CYCLES_AFTER_LEVEL)
        limit = physical_limit(scenario.build_pack(), runner.inspect_board(scenario).bleeders, MAX_HOURS * 3600)
        if not limit.level_s:
            raise UserError("a random pack is level already, or cannot be levelled with these settings")
        growth = 2 * CYCLE_USABLE_H * 3600 / limit.level_s
        if growth <= 1:
            return scenario.model_copy(update={"hours": round(GIVE_UP_LIMITS * limit.time_s[-1] / 3600)}), limit
        pack = {**pack, "capacity_mah": 100 * math.ceil(scenario.pack.capacity_mah * growth / 100)}


def run_all(options: Options, scenarios: Named, algorithms: Sequence[str]) -> dict[tuple[str, str], Run]:
    if options.save:
        options.save.mkdir(parents=True, exist_ok=True)
        for name, scenario in scenarios.items():
            text = tomlkit.dumps(scenario.model_dump(exclude_defaults=True))
            (options.save / f"{name}.toml").write_text(text, encoding="utf-8")
    keys = list(product(scenarios, algorithms))
    jobs = [partial(runner.run, scenarios[name], algorithm) for name, algorithm in keys]
    return dict(zip(keys, run_jobs(f"{len(jobs)} runs", jobs, options.jobs), strict=True))


def show(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(*headings, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*row)
    Console(width=200, markup=False, highlight=False).print(title, table)


def bled_in_last_cycle_pct(run: Run) -> float:
    since_s = run.end.usable_s - CYCLE_USABLE_H * 3600
    before = next(moment for moment in run.moments if moment.usable_s >= since_s)
    lost_mah = (then - now for then, now in zip(before.balanced_mah, run.end.balanced_mah, strict=True))
    return max(lost_mah) / run.capacity_mah * 100


def against_limit(run: Run, limit: Limit) -> dict[str, float]:
    """A pack that never became level counts as infinitely slow."""
    level = run.level
    return {
        "time / limit": level.usable_s / limit.level_s if level and limit.level_s else math.inf,
        "bled / needed when level": (level or run.end).bled_mah / limit.needed_mah,
        "bled / needed in the end": run.end.bled_mah / limit.needed_mah,
        "worst imbalance after, %": run.worst_after_level_pct or run.end.imbalance_pct,
        "bled in the last cycle, %": bled_in_last_cycle_pct(run),
    }


def random_packs(options: Options) -> None:
    algorithms = options.algorithm or ["soc_qmax"]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    summary, details, headings = [], [], []
    for chemistry, cells in product(options.chemistry, options.cells):
        cases = {f"{chemistry}-{cells}-{s}": random_case(options, random_pack(chemistry, cells, s)) for s in seeds}
        runs = run_all(options, {name: scenario for name, (scenario, _) in cases.items()}, algorithms)
        for algorithm in algorithms:
            scores = {name: against_limit(runs[name, algorithm], limit) for name, (_, limit) in cases.items()}
            for name, score in scores.items():
                headings = list(score)
                limit_h = (cases[name][1].level_s or 0) / 3600
                details.append([name, algorithm, *(number(value, 2) for value in (limit_h, *score.values()))])
            columns = [[score[heading] for score in scores.values()] for heading in headings]
            cells_text = (f"{statistics.median(column):.2f} / {max(column):.2f}" for column in columns)
            summary.append([chemistry, str(cells), algorithm, *cells_text])
    if options.each:
        show("Each random pack", ["pack", "algorithm", "limit, h", *headings], details)
    title = f"Random packs, seeds {seeds[0]} to {seeds[-1]}: median / worst"
    show(title, ["chemistry", "cells", "algorithm", *headings], summary)


def show_losses(options: Options, title: str, scenarios: Named, algorithms: Sequence[str]) -> None:
    headings = ["pack", "algorithm", "most bled from a cell, %", "bled from the emptiest, %", "imbalance, %"]
    rows = []
    for (name, algorithm), run in run_all(options, scenarios, algorithms).items():
        start_pct = run.moments[0].soc_pct
        emptiest_pct = -run.end.balanced_mah[start_pct.index(min(start_pct))] / run.capacity_mah * 100
        imbalance = f"{run.moments[0].imbalance_pct:.2f} to {run.end.imbalance_pct:.2f}"
        rows.append([name, algorithm, number(run.most_lost_pct, 2), number(emptiest_pct, 2), imbalance])
    show(title, headings, rows)


def high_resistance(options: Options) -> None:
    pack = {"capacity_mah": 5000, "soc_pct": [50] * 8, "resistance_scale": [1, 1, 1, 1.5, 1, 1, 1, 1]}
    scenarios = {
        f"{chemistry}-resistance": make_scenario(
            options, options.hours, {**pack, "chemistry": chemistry}, cycle=cycle(5000)
        )
        for chemistry in options.chemistry
    }
    title = f"A level pack with one cell at 1.5 times the resistance, cycled for {options.hours:g} hours"
    show_losses(options, title, scenarios, options.algorithm or ["soc_qmax"])


def stays_level(options: Options) -> None:
    scenarios = {}
    for chemistry in options.chemistry:
        pack = random_pack(chemistry, 8, options.first_seed) | {"capacity_mah": 5000}
        scales = make_scenario(options, options.hours, pack).pack.capacity_scale
        pack["soc_pct"] = [100 - 50 / scale for scale in scales]
        scenarios[f"{chemistry}-level"] = make_scenario(options, options.hours, pack, cycle=cycle(5000))
    title = f"A random pack that starts level, cycled for {options.hours:g} hours"
    show_losses(options, title, scenarios, options.algorithm or ["soc_qmax"])


def month_at_rest(options: Options) -> None:
    """Nearly full, so that every algorithm's floor is passed; few cells, because that runs faster."""
    pack = {"capacity_mah": 3000, "soc_pct": [99.5, 98, 92, 97.5], "offset_mv": [-2, 2, 2, -2]}
    hours = 24 * options.days
    scenarios = {
        f"{name}-month": make_scenario(options, hours, {**pack, "chemistry": name}) for name in options.chemistry
    }
    allowed = runner.inspect_board(next(iter(scenarios.values()))).algorithms
    algorithms = options.algorithm or [name for name in allowed if name != "off"]
    show_losses(options, f"An uneven pack left at rest for {options.days:g} days", scenarios, algorithms)


CASES: dict[str, Callable[[Options], None]] = {
    "random": random_packs,
    "resistance": high_resistance,
    "level": stays_level,
    "month": month_at_rest,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--seeds", type=int, default=10, help="random packs for each chemistry and size")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--chemistry", nargs="+", help="default: nmc, nca and lfp, as far as the model has them")
    parser.add_argument("--cells", nargs="+", type=int, default=[8, 16], help="of the random packs")
    parser.add_argument("--algorithm", nargs="+", help="default: soc_qmax, and for the month every one")
    parser.add_argument("--board", default="pico_bq76952")
    parser.add_argument("--model", choices=("circuit", "pybamm"), default="circuit")
    parser.add_argument("--current-offset-ma", type=float, default=0, help="the current sensor's error")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE", help="firmware settings")
    parser.add_argument("--hours", type=float, default=100, help="of the resistance and level cases")
    parser.add_argument("--days", type=float, default=30, help="of the month")
    parser.add_argument("--jobs", type=int, help="runs at once; default: one for each processor")
    parser.add_argument("--each", action="store_true", help="list every random pack too")
    parser.add_argument("--save", type=Path, metavar="DIR", help="write each pack as a file for `evencell simulate`")
    options = parser.parse_args(argv)
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case {', '.join(sorted(unknown))}; there are {', '.join(CASES)}")
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    options.chemistry = options.chemistry or (["nmc", "lfp"] if options.model == "pybamm" else ["nmc", "nca", "lfp"])
    try:
        for case in options.cases or CASES:
            CASES[case](options)
    except (UserError, ValueError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
