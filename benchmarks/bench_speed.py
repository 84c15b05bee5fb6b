"""How much faster than real time the bench runs: 8 cells that cycle and bleed, scanned every 5 s, on CPython."""

import time

from evencell_host.sim import Bench
from evencell_host.sim.pack import Cycle, VirtualPack

_HOURS = 10


def main() -> None:
    pack = VirtualPack("nmc", 5000, [45, 55, 48, 52, 50, 54, 46, 53])
    pack.cycle(Cycle(charge_ma=2500, discharge_ma=2500))
    with Bench(settings={"cells": 8, "chemistry": "nmc", "capacity_mah": 5000, "scan_ms": 5000}, pack=pack) as bench:
        began_s = time.perf_counter()
        bench.run(_HOURS * 3600)
        print(f"{_HOURS * 3600 / (time.perf_counter() - began_s):.0f} times real time; the target is 3000")


if __name__ == "__main__":
    main()
