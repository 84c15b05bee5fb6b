"""The board of endurance.py. It runs on MicroPython, and so does its pack: the bench would make it ten times slower.

The pack cycles between 20 and 80 %, with rests, and one cell keeps gaining on the others.
"""

from array import array

from evencell.circuit import BleedCircuit
from evencell_bfe import FrontEnd, FrontEndError

NAME = "endurance"
CELLS = 4
CAPACITY_MAH = 3000
SCAN_MS = 100

_PHASE_SCANS = 43_200  # moves 60 % at C/2
_PHASE_MA = (CAPACITY_MAH // 2, 0, -CAPACITY_MAH // 2, 0)
_MA_SCANS_PER_MV = 36_000 * CAPACITY_MAH // 950
_BLEED_MA = 57
_GAIN_MA = 8


class Model(FrontEnd):
    name = "model"
    min_cells = max_cells = CELLS

    def __init__(self):
        self.scans = 0
        self._held = array("i", [(3480 + 40 * (cell == 1)) * _MA_SCANS_PER_MV for cell in range(CELLS)])
        self.stop()

    def stop(self):
        self._charge = self._discharge = False
        self._bleeding = bytes(CELLS)

    def configure(self, limits):
        self.stop()
        return {}

    def read(self, sample):
        self.scans = scans = self.scans + 1
        if 50 <= scans % 2000 < 54:
            raise FrontEndError("the model does not answer")
        ma = _PHASE_MA[scans // _PHASE_SCANS % 4]
        sample.current_ma = ma = ma if (self._charge if ma > 0 else self._discharge) else 0
        for cell in range(CELLS):
            self._held[cell] += ma + _GAIN_MA * (cell == 1) - _BLEED_MA * self._bleeding[cell]
            sample.cell_mv[cell] = self._held[cell] // _MA_SCANS_PER_MV + ma // 40
        sample.coldest_c = sample.hottest_c = 62 if scans % (20 if scans < 600 else 1000) < 3 else 25
        sample.charge_on, sample.discharge_on = self._charge, self._discharge
        return 0

    def set_balancing(self, cells):
        self._bleeding = cells

    def set_switches(self, charge, discharge):
        self._charge, self._discharge = charge, discharge

    def clear_faults(self):
        pass


front_end = Model()
circuit = BleedCircuit(load_ohm=65)
