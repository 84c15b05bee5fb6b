"""main.py, with the heap locked in each scan once the pack runs steadily. Prints the parts that allocate."""

import board
import micropython

from evencell_app.bms import Bms
from evencell_app.port import FrontEndPort
from evencell_app.supervisor import run

SETTLING, WATCHED = 10, 45
read, check = FrontEndPort.read, Bms.check
scans = 0
allocating = set()


def locked(function, owner, sample=None):
    if not SETTLING <= scans < SETTLING + WATCHED:
        return function(owner) if sample is None else function(owner, sample)
    try:
        micropython.heap_lock()
        try:
            return function(owner) if sample is None else function(owner, sample)
        finally:
            micropython.heap_unlock()
    except MemoryError:
        allocating.add(function.__name__)
        return 0


def counted_check(bms):
    global scans
    locked(check, bms)
    scans += 1
    if scans == SETTLING + WATCHED:
        print("allocating:", sorted(allocating))


FrontEndPort.read = lambda port, sample: locked(read, port, sample)
Bms.check = counted_check
run(board)
