"""A board's files as they lie in its flash: linked, and compiled with mpy-cross."""

import subprocess
import tempfile
from pathlib import Path

import mpy_cross

from evencell_host import paths
from evencell_host.deploy import modules
from evencell_host.deploy.linker import link
from evencell_host.deploy.linker.strings import intern_strings
from evencell_host.errors import UserError


def build(board: str | Path, arch: str | None) -> dict[str, bytes]:
    """Contents by path from the root of the flash.

    `arch` is as mpy-cross names it: `armv6m` for an RP2040. With None, modules of machine code are left off,
    and their plain twins run.
    """
    sources = modules.for_board(board)
    for target, source in list(sources.items()):
        if not arch and modules.needs_emitter(source):
            del sources[target]
        elif target.partition("/")[0] not in modules.PACKAGES and source.parent not in (paths.BOARDS, paths.FIRMWARE):
            _compile(source.read_bytes(), str(source), arch)  # unlinked, so that a mistake is named with its own line
    files = {"main.py": sources["main.py"].read_bytes()}  # MicroPython starts no main.mpy
    for target, text in link(sources).items():
        if target.endswith(".py"):
            files[target.removesuffix(".py") + ".mpy"] = intern_strings(_compile(text.encode(), target, arch))
        else:
            files[target] = text.encode()
    return dict(sorted(files.items()))


def _compile(text: bytes, name: str, arch: str | None) -> bytes:
    with tempfile.TemporaryDirectory(prefix="evencell-") as folder:
        source, output = Path(folder) / "module.py", Path(folder) / "module.mpy"
        source.write_bytes(text)
        # -O3 leaves out line numbers, which mean nothing once modules are merged.
        options = ["-O3", "-o", str(output), "-s", name] + ([f"-march={arch}"] if arch else [])
        process = mpy_cross.run(*options, str(source), stderr=subprocess.PIPE, text=True)
        complaint = process.communicate()[1].replace(str(source), name)
        if process.returncode:
            cause = " ".join(complaint.removeprefix("Traceback (most recent call last):").split())
            raise UserError(f"MicroPython cannot compile {name}: {cause}")
        return output.read_bytes()
