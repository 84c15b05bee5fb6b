"""A board's files as they lie in its flash, compiled with mpy-cross."""

import subprocess
import tempfile
from pathlib import Path

import mpy_cross

from evencell_host.deploy import modules, shrink
from evencell_host.errors import UserError


def build(board: str | Path, arch: str | None) -> dict[str, bytes]:
    """Contents by path from the root of the flash.

    `arch` is as mpy-cross names it: `armv6m` for an RP2040. With None, modules of machine code are left off,
    and their plain twins run.
    """
    files = {}
    for target, source in modules.for_board(board).items():
        if target == "main.py":  # MicroPython starts no main.mpy
            files[target] = source.read_bytes()
        elif arch or not modules.needs_emitter(source):
            files[target.removesuffix(".py") + ".mpy"] = _compile(source, target, arch)
    return files


def _compile(source: Path, name_in_tracebacks: str, arch: str | None) -> bytes:
    with tempfile.TemporaryDirectory(prefix="evencell-") as folder:
        folded, output = Path(folder) / "module.py", Path(folder) / "module.mpy"
        folded.write_bytes(shrink.fold_constants(source.read_bytes().decode("latin-1")).encode("latin-1"))
        options = ["-o", str(output), "-s", name_in_tracebacks] + ([f"-march={arch}"] if arch else [])
        process = mpy_cross.run(*options, str(folded), stderr=subprocess.PIPE, text=True)
        complaint = process.communicate()[1]
        if process.returncode:
            complaint = complaint.replace(str(folded), str(source))
            cause = " ".join(complaint.removeprefix("Traceback (most recent call last):").split())
            raise UserError(f"MicroPython cannot compile {source}: {cause}")
        return shrink.intern_strings(output.read_bytes())
