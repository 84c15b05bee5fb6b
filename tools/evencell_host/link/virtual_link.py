"""The console of a virtual board."""

import time
from contextlib import ExitStack

from evencell_host.link import Link
from evencell_host.sim import Bench


class VirtualLink(Link):
    """Boots the bench and powers it down again. Waiting runs it `speed` times faster than life, if the host can."""

    def __init__(self, bench: Bench, name: str, speed: float = 1) -> None:
        self.name = name
        self._speed = speed
        self._power = ExitStack()
        self._bench = self._power.enter_context(bench)

    def now_s(self) -> float:
        return self._bench.time_s

    def wait(self, seconds: float) -> None:
        due = time.monotonic() + seconds / self._speed
        self._bench.run(seconds)
        time.sleep(max(due - time.monotonic(), 0))

    def close(self) -> None:
        self._power.close()

    def _exchange(self, line: str) -> str:
        return self._bench.console(line)

    def _lose_step(self) -> None:
        self._bench.read()
