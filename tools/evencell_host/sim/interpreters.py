"""Running a device script from its first line to its last, on CPython here or on MicroPython in a child process."""

import importlib.util
import os
import shutil
import struct
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from evencell_host import paths
from evencell_host.errors import UserError
from evencell_host.sim.device import GUEST, Device, detached
from evencell_host.sim.mcu import InjectedError, Mcu

_REQUEST = struct.Struct("5l")
_REPLY = struct.Struct("3l")


class FirmwareError(RuntimeError):
    """The script ended in an exception."""


@dataclass(frozen=True)
class Image:
    """What is on the board."""

    script: Path
    board: Path
    flash: Path
    heap_kb: int = 2048  # under MicroPython; its 64-bit objects and its compiler need more than a board's


def micropython_command() -> list[str] | None:
    if importlib.util.find_spec("micropython_unix"):
        return [sys.executable, "-m", "micropython_unix"]
    installed = shutil.which("micropython")
    return [installed] if installed else None


def run_on_cpython(mcu: Mcu, image: Image) -> None:
    try:
        Device(mcu, image.flash, image.board).execute(image.script)
    except (Exception, KeyboardInterrupt) as error:
        raise FirmwareError(f"{type(error).__name__}: {error}") from error


def run_on_micropython(mcu: Mcu, image: Image) -> None:
    command = micropython_command()
    if command is None:
        raise UserError("no MicroPython for this computer; put a `micropython` (the unix port) on PATH")
    calls = [getattr(mcu, name) for name in detached().load("calls").CALLS]
    (from_guest, to_bench), (from_bench, to_guest) = os.pipe(), os.pipe()
    arguments = (to_bench, from_bench, mcu.wires.now_us + mcu.tick_offset_us, mcu.platform, image.board, image.script)
    with tempfile.TemporaryFile() as output, open(from_guest, "rb") as requests, open(to_guest, "wb", 0) as replies:
        guest = subprocess.Popen(
            [*command, "-X", f"heapsize={image.heap_kb}K", str(GUEST / "start.py"), *map(str, arguments)],
            cwd=image.flash,
            env=os.environ | {"MICROPYPATH": f".frozen:{paths.LIB}:{paths.FIRMWARE}"},
            pass_fds=(to_bench, from_bench),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,  # Ctrl-C at the terminal is the bench's to pass on
        )
        os.close(to_bench)
        os.close(from_bench)
        try:
            while request := requests.read(_REQUEST.size):
                call, a, b, out_size, into_size = _REQUEST.unpack(request)
                out = None if out_size < 0 else requests.read(out_size)
                into = None if into_size < 0 else bytearray(into_size)
                result, raised = 0, 0
                try:
                    result = calls[call](a, b, out, into)
                except InjectedError:
                    raised = 1
                except MemoryError:
                    raised = 2
                replies.write(_REPLY.pack(result, mcu.wires.now_us + mcu.tick_offset_us, raised) + (into or b""))
            guest.wait()
        finally:
            guest.kill()
            guest.wait()
        output.seek(0)
        if complaint := output.read().decode(errors="replace").strip():
            raise FirmwareError(complaint)
