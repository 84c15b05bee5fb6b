"""MicroPython's side of endurance.py: it stands in for the bench's clock and serial port, and runs main.py.

Arguments: the number of scans, the bench's `guest` folder, the board file and main.py.
Prints `SCANS FREE_BYTES SECONDS` every 200 scans.
"""

import gc
import sys

SCANS, GUEST, BOARD, MAIN = int(sys.argv[1]), sys.argv[2], sys.argv[3], sys.argv[4]
NOTE_SCANS = 200
FLOOD_SCANS = 1500  # the host reads the replies to every other one
FLOOD = (
    bytes(byte for byte in range(256) if byte != 3)
    + b"x" * 1000
    + b"\r\rstatus\rstatus --json\rcells\rlog\rget soc*\rset max_bleeding 2\rsave\rnonsense\rstream 30\r"
    + b"selftest start\rselftest stop\r"
)
READABLE = 1
out = sys.stdout


class Link:
    """In place of guest/link.py."""

    def __init__(self):
        self._us = 0
        self._noted = self._floods = 0
        self._typed = len(FLOOD)

    def now_us(self):
        return self._us

    def call(self, name, a=0, b=0, data=None, into=None):
        if name == "poll":
            return self._poll(a, b)
        if name == "serial_read":
            into[0] = FLOOD[self._typed]
            self._typed += 1
            return 1
        if name == "serial_write":
            return 256 * (self._floods & 1)
        if name == "reset":
            with open("log.a") as log:
                out.write("the firmware restarted: " + log.read()[-200:] + "\n")
            sys.exit(1)
        return 0

    def _poll(self, timeout_us, wanted):
        if wanted & READABLE and self._typed < len(FLOOD):
            self._us += 100
            return READABLE
        self._us += max(timeout_us, 1)
        scans = sys.modules["board"].front_end.scans
        if scans // FLOOD_SCANS >= self._floods:
            self._floods += 1
            self._typed = 0
        if scans >= self._noted + NOTE_SCANS:
            self._noted += NOTE_SCANS
            gc.collect()
            out.write(f"{scans} {gc.mem_free()} {self._us // 1_000_000}\n")
            if scans >= SCANS:
                sys.exit()
        return 0


sys.modules["link"] = Link()
sys.path.append(GUEST)
sys.argv[1:] = ["", "", "", "rp2", BOARD, MAIN]
__import__("start")
