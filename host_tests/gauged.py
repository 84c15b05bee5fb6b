"""A model pack wired straight to the gauge and the balancer: no chip and no tasks, so days pass in a second."""

import json
from array import array

from evencell.balancing.balancer import Balancer
from evencell.circuit import BleedCircuit
from evencell.gauge import Gauge
from evencell.sample import Sample
from evencell.settings import Settings
from evencell_host.sim.pack import VirtualPack
from evencell_host.sim.pack.duty import Cycle

CAPACITY_MAH = 2000
CIRCUIT = BleedCircuit(input_ohm=40, switch_ohm=25)


def finish(work):
    for _ in work:
        pass


def feed(gauge, sample):
    gauge.count(sample)
    if gauge.due:
        finish(gauge.refine(sample))


class Gauged:
    """`table_error_mv(soc_pct)` bends the cells' curve away from any table; `bleed_scale` is the bleeders' error."""

    def __init__(self, chemistry, soc_pct, *, settings=None, table_error_mv=None, bleed_scale=1, **pack):
        self.pack = VirtualPack(chemistry, CAPACITY_MAH, soc_pct, **pack)
        self.cells = range(len(soc_pct))
        described = {"cells": len(soc_pct), "chemistry": chemistry, "capacity_mah": CAPACITY_MAH, "algorithm": "off"}
        self.settings = Settings(described | (settings or {}))
        self.sample = Sample(len(soc_pct))
        self.spoil = None  # called with each sample
        self._table_error_mv = table_error_mv
        self._bleed_scale = bleed_scale
        self._trip_mv = self.settings["cell_overvoltage_trip_mv"]
        self._charge_on = True
        self.boot()

    def boot(self, state=None):
        self.gauge = Gauge(self.settings)
        if state:
            self.gauge.restore(state)
        self.balancer = Balancer(self.settings, CIRCUIT, self.gauge)
        self._scan(0)

    def saved(self):
        return json.loads(json.dumps(self.gauge.dump()))

    def cycle(self, rate_c=0.5, **more):
        current_ma = rate_c * CAPACITY_MAH
        self.pack.cycle(Cycle(current_ma, current_ma, **{"rest_full_s": 1800, "rest_empty_s": 1800} | more))

    def run(self, hours, *, step_s=20, until=None):
        """Steps shorten where a cell nears its trip, as a real scan would catch it in time."""
        end_s = self.pack.time_s + 3600 * hours
        while self.pack.time_s < end_s and not (until and until()):
            near_trip = self.sample.current_ma > 100 and self.sample.high_mv > self._trip_mv - 200 < 3500
            self._scan(5 if near_trip else step_s)

    def error_pct(self):
        return max(abs(self.gauge.cell_soc_pct(cell) - true_pct) for cell, true_pct in enumerate(self.pack.soc_pct))

    def bled_pct(self):
        return [100 * mah / CAPACITY_MAH for mah in self.pack.bled_mah]

    def _scan(self, step_s):
        pack, sample, balancer = self.pack, self.sample, self.balancer
        bleeding = balancer.bleeding(sample)
        bleed_ma = CIRCUIT.current_ma(sample.high_mv) * self._bleed_scale
        pack.step(step_s, [-bleed_ma * (cell in bleeding) for cell in self.cells], self._charge_on, True)
        cell_mv = pack.cell_mv
        if self._table_error_mv:
            cell_mv = [mv + self._table_error_mv(soc_pct) for mv, soc_pct in zip(cell_mv, pack.soc_pct, strict=True)]
        sample.cell_mv[:] = array("h", map(round, cell_mv))
        sample.current_ma = round(pack.current_ma)
        sample.elapsed_ms = round(step_s * 1000)
        sample.balancing_ms = sample.elapsed_ms if bleeding else 0
        sample.fresh = sample.trusted = sample.charge_on = sample.discharge_on = True
        sample.coldest_c = sample.hottest_c = round(pack.temp_c)
        if self.spoil:
            self.spoil(sample)
        sample.summarise()
        self._charge_on = sample.high_mv < self._trip_mv and (self._charge_on or sample.current_ma < -100)
        if not (self._charge_on or (pack.duty and pack.duty.phase == "charge")):
            self._charge_on = sample.high_mv < self._trip_mv
        balancer.supervise(sample, True)
        sample.quiet = balancer.ms_to_decision <= 0 or not bleeding
        feed(self.gauge, sample)
        if balancer.ms_to_decision <= 0 and sample.trusted:
            finish(balancer.decide(sample, False))
