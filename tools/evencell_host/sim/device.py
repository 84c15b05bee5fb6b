"""Imports device code on CPython, with the hardware modules bound to one virtual MCU.

Each Device has its own copies of the device modules, so benches share no state and a reset forgets everything.
The pure `evencell` package needs none of this, and is imported as usual.
"""

import builtins
import errno
import gc
import os
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType, SimpleNamespace
from typing import IO, Any
from weakref import WeakKeyDictionary

from evencell_host import paths
from evencell_host.sim.buses import Buses
from evencell_host.sim.event_loop import micropython_asyncio
from evencell_host.sim.mcu import Halt, Mcu
from evencell_host.sim.wires import Wires

GUEST = Path(__file__).parent / "guest"
_ROOTS = {"evencell_app": paths.FIRMWARE, "evencell_bfe": paths.LIB}
_GUEST_FILES = {"time": "clock.py", "select": "usb.py"}


@cache
def _compile(path: Path, modified_ns: int) -> CodeType:
    return compile(path.read_bytes(), str(path), "exec", dont_inherit=True)


class Device:
    def __init__(self, mcu: Mcu, flash: Path | None = None, board: Path | None = None) -> None:
        self._mcu = mcu
        self._flash = flash
        self._board = board
        self._resets = mcu.resets
        self._builtins = {**vars(builtins), "__import__": self._import, "open": self._open}
        self.modules: dict[str, Any] = {
            "link": SimpleNamespace(call=self._call, now_us=lambda: mcu.wires.now_us + mcu.tick_offset_us),
            "micropython": SimpleNamespace(const=lambda value: value, kbd_intr=lambda key: None),
            "gc": SimpleNamespace(collect=lambda: None, threshold=lambda amount: None, isenabled=gc.isenabled),
            "os": SimpleNamespace(
                stat=lambda name: os.stat(self._path(name)),
                remove=lambda name: os.remove(self._path(name)),
                rename=lambda old, new: os.replace(self._path(old), self._path(new)),
            ),
        }
        usb = self.load("select")
        self._builtins["print"] = usb.print_line
        self.modules["asyncio"] = micropython_asyncio(usb.port, self.modules["link"].now_us)
        self.modules["sys"] = SimpleNamespace(
            stdin=usb.port, stdout=usb.port, platform=mcu.platform, implementation=sys.implementation, modules={}
        )

    def _call(self, name: str, a: int = 0, b: int = 0, out: object = None, into: object = None) -> int:
        mcu = self._mcu
        if mcu.halted or mcu.resets != self._resets:
            raise Halt
        result: int = getattr(mcu, name)(a, b, out, into)
        return result

    def _path(self, name: str) -> Path:
        if self._mcu.halted:
            raise Halt
        if self._flash is None:
            raise OSError(errno.ENODEV, "this device has no flash")
        return self._flash / name.lstrip("/")

    def _open(self, name: str, mode: str = "r") -> IO[Any]:
        if self._mcu.flash_full and "w" in mode:
            raise OSError(errno.ENOSPC, "the flash is full")
        return self._path(name).open(mode)

    def _source(self, name: str) -> Path | None:
        if name == "board":
            return self._board
        top = name.partition(".")[0]
        if top not in _ROOTS:
            guest = GUEST / _GUEST_FILES.get(name, f"{name}.py")
            return guest if guest.is_file() else None
        base = _ROOTS[top].joinpath(*name.split("."))
        return next((path for path in (base / "__init__.py", base.with_suffix(".py")) if path.is_file()), None)

    def load(self, name: str) -> Any:
        if name not in self.modules:
            parent_name, _, leaf = name.rpartition(".")
            parent = self.load(parent_name) if parent_name else None
            if name in self.modules:  # its parent imported it
                return self.modules[name]
            source = self._source(name)
            if source is None:
                raise ModuleNotFoundError(f"no module named '{name}'", name=name)
            module = self.execute(source, name)
            if parent:
                setattr(parent, leaf, module)
        return self.modules[name]

    def execute(self, source: Path, name: str = "__main__") -> ModuleType:
        module = self.modules[name] = ModuleType(name)
        vars(module).update(__file__=str(source), __builtins__=self._builtins)
        exec(_compile(source, source.stat().st_mtime_ns), vars(module))
        return module

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] | None = (), level: int = 0
    ) -> Any:
        top = name.partition(".")[0]
        if top not in self.modules and self._source(top) is None:
            return builtins.__import__(name, globals, locals, fromlist or (), level)
        module = self.load(name)
        for attribute in fromlist or ():
            if not hasattr(module, attribute) and self._source(f"{name}.{attribute}"):
                self.load(f"{name}.{attribute}")
        return module if fromlist else self.modules[top]


def detached(wires: Wires | None = None, flash: Path | None = None, board: Path | None = None) -> Device:
    """A device whose waits only move the clock: nothing steps a chip or a pack."""
    clock = wires or Wires()
    mcu = Mcu(clock, Buses(clock, None), lambda until_us, idle: setattr(clock, "now_us", until_us))
    return Device(mcu, flash, board)


_DETACHED: WeakKeyDictionary[Wires, Device] = WeakKeyDictionary()


def load(name: str, wires: Wires) -> Any:
    """A device module, or `machine`, bound to these wires. For trying a driver without the app."""
    if wires not in _DETACHED:
        _DETACHED[wires] = detached(wires)
    return _DETACHED[wires].load(name)
