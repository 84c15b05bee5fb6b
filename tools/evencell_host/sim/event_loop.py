"""CPython's asyncio on the bench's clock, with the few names that MicroPython's adds."""

import asyncio
import contextlib
import math
import selectors
from collections.abc import Callable, Coroutine
from types import SimpleNamespace
from typing import Any, Protocol

from evencell_host.sim.mcu import READABLE, Halt


class _SerialPort(Protocol):
    def wait(self, timeout_us: int, wanted: int) -> int: ...
    def readinto(self, into: bytearray) -> int: ...


class _Selector(selectors.SelectSelector):
    """Waits on the virtual serial port instead of on real files."""

    def __init__(self, port: _SerialPort) -> None:
        super().__init__()
        self.readable: asyncio.Future[None] | None = None
        self.closing = False
        self._port = port

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if self.closing:
            return []
        timeout_us = -1 if timeout is None else math.ceil(timeout * 1e6)
        if self._port.wait(timeout_us, READABLE if self.readable else 0) and self.readable:
            self.readable.set_result(None)
            self.readable = None
        return []


def micropython_asyncio(port: _SerialPort, now_us: Callable[[], int]) -> SimpleNamespace:
    selector = _Selector(port)

    class Loop(asyncio.SelectorEventLoop):
        def time(self) -> float:
            return now_us() / 1e6

    class StreamReader:
        def __init__(self, stream: _SerialPort) -> None:
            self._stream = stream

        async def readinto(self, into: bytearray) -> int:
            selector.readable = asyncio.get_running_loop().create_future()
            await selector.readable
            return self._stream.readinto(into)

    def run(main: Coroutine[Any, Any, Any]) -> Any:
        loop = Loop(selector)
        loop.set_exception_handler(lambda loop, context: None)  # gather() hands on the one that matters
        try:
            return loop.run_until_complete(main)
        finally:
            selector.closing = True
            while tasks := asyncio.all_tasks(loop):
                for task in tasks:
                    task.cancel()
                with contextlib.suppress(Halt, KeyboardInterrupt):
                    loop.run_until_complete(asyncio.gather(*tasks, return_exceptions=True))
            loop.close()

    return SimpleNamespace(
        Event=asyncio.Event,
        Lock=asyncio.Lock,
        StreamReader=StreamReader,
        create_task=asyncio.create_task,
        gather=asyncio.gather,
        new_event_loop=lambda: None,
        run=run,
        sleep_ms=lambda milliseconds: asyncio.sleep(milliseconds / 1000),
    )
