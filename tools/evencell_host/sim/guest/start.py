"""Runs a script under desktop MicroPython as a board would run main.py.

Arguments: the two pipe descriptors, the time in microseconds, the platform, the board file and the script.
"""

import asyncio
import sys
import time

import clock
import link
import usb

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_PLATFORM, _BOARD, _SCRIPT = sys.argv[4:7]


class _Module:
    pass


def _load(path: str, name: str) -> "Any":
    namespace: dict[str, Any] = {"__name__": name}
    with open(path) as file:
        code = compile(file.read(), path, "exec")
    exec(code, namespace)
    module = _Module()
    for key, value in namespace.items():
        setattr(module, key, value)
    return module


def _install() -> None:
    # asyncio's C queue stamps woken tasks with the real clock. Running ahead of it keeps those always due.
    core: Any = sys.modules["asyncio.core"]
    lead_ms = time.ticks_ms() + (1 << 40)
    core.ticks = lambda: lead_ms + link.now_us() // 1000
    core.select = usb
    asyncio.new_event_loop()

    system: Any = _Module()
    system.stdin = system.stdout = usb.port
    system.platform = _PLATFORM
    system.implementation = sys.implementation
    system.modules = sys.modules
    system.path = sys.path
    sys.modules["sys"] = system
    sys.modules["time"] = clock
    sys.modules["select"] = usb
    sys.modules["machine"] = _load(__file__.replace("start.py", "machine.py"), "machine")
    builtins: Any = __import__("builtins")
    builtins.print = usb.print_line
    sys.modules["board"] = _load(_BOARD, "board")


_install()
_load(_SCRIPT, "__main__")
