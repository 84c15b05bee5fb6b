"""What the flasher calls at the raw REPL."""

import binascii
import hashlib
import os
import sys

if sys.platform in ("rp2", "esp32"):
    os.chdir("/")  # someone may have left the REPL elsewhere


def digest(path: str) -> str | None:
    checksum = hashlib.sha256()
    try:
        with open(path, "rb") as file:
            while block := file.read(512):
                checksum.update(block)
    except OSError:
        return None
    return binascii.hexlify(checksum.digest()[:8]).decode()


def read(path: str, most: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(min(most, os.stat(path)[6]))  # read() allocates all that it is asked for
    except OSError:
        return b""


def write(path: str, mode: str, base64: str) -> None:
    with open(path, mode) as file:
        file.write(binascii.a2b_base64(base64))


def listing(folder: str) -> list[str]:
    """Makes the folder if there is none."""
    try:
        return os.listdir(folder)
    except OSError:
        os.mkdir(folder)
        return []


def space() -> tuple[int, int]:
    """The size of a block, and how many are free."""
    status = os.statvfs(os.getcwd())
    return status[0], status[4]


def make_outputs_safe() -> None:
    """The firmware does so as it stops. But a soft reset into the raw REPL starts no firmware."""
    try:  # noqa: SIM105
        __import__("board").front_end.stop()
    except Exception:
        pass  # a broken board file is what flashing is about to mend
