"""The Pico's file system, read and written from outside."""

from collections.abc import Mapping
from pathlib import PurePosixPath

from littlefs import LittleFS, UserContext

_START = 0xA0000
_BLOCK_BYTES = 4096
_BLOCKS = 352
_END = _START + _BLOCKS * _BLOCK_BYTES


def _file_system(context: UserContext) -> LittleFS:
    return LittleFS(
        context, mount=False, block_size=_BLOCK_BYTES, block_count=_BLOCKS, prog_size=256, disk_version=0x20000
    )


def write_files(flash: bytearray, files: Mapping[str, bytes]) -> None:
    """Replace the file system with one that holds `files`, by path."""
    context = UserContext(_END - _START)
    system = _file_system(context)
    system.format()
    system.mount()
    for path, content in files.items():
        system.makedirs(str(PurePosixPath("/", path).parent), exist_ok=True)
        with system.open(path, "wb") as file:
            file.write(content)
    system.unmount()
    flash[_START:_END] = context.buffer


def read_files(flash: bytearray) -> dict[str, bytes]:
    context = UserContext(buffer=bytearray(flash[_START:_END]))
    system = LittleFS(context, mount=False, block_size=_BLOCK_BYTES, block_count=_BLOCKS, prog_size=256)
    system.mount()
    files = {}
    for folder, _, names in system.walk("/"):
        for name in names:
            path = str(PurePosixPath(folder, name))
            with system.open(path, "rb") as file:
                files[path.lstrip("/")] = file.read()
    system.unmount()
    return files
