"""main.py, noting the free memory every 100 scans. It goes to a file, since the host may not be reading."""

import gc

import board

from evencell_app.bms import Bms
from evencell_app.supervisor import run

check = Bms.check
scans = 0


def counted_check(bms):
    global scans
    check(bms)
    scans += 1
    if scans % 100 == 0:
        gc.collect()
        free = gc.mem_free()
        with open("free.txt", "a") as file:
            file.write(f"{free}\n")


Bms.check = counted_check
run(board)
