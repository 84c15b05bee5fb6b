"""Versioned, checksummed records in flash. A power cut at any moment leaves the old record or the new.

A record is two identical files, NAME.a and NAME.b, so that one mends the other. Each holds a line
`evencell VERSION CRC32` and then JSON, and is replaced by a rename, which littlefs makes atomic.
"""

import json
import os
from binascii import crc32

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

VERSION = const(1)
_MAX_BYTES = const(16384)
_ENOENT = const(2)
_COPIES = (".a", ".b")


class StorageError(Exception):
    """A record cannot be read or written. The message names the file and the cause."""


class NewerError(StorageError):
    """The record is from newer firmware, and is never overwritten."""


def load(name: str) -> "dict[str, Any] | None":
    """The record, or None if there never was one."""
    record, problem = None, None
    intact = 0
    for copy in _COPIES:
        try:
            found = _read(name + copy)
        except NewerError:
            raise
        except StorageError as error:
            problem = error
            continue
        if record is None:
            record = found
        intact += found is not None and found == record
    if record is None and problem:
        raise problem
    if record is not None and intact < len(_COPIES):
        try:
            save(name, record)
        except StorageError:
            pass  # one good copy will do, and the next save tries again
    return record


def save(name: str, record: "dict[str, Any]") -> None:
    body = json.dumps(record).encode()
    try:
        for copy in _COPIES:
            _refuse_newer(name + copy)
        for copy in _COPIES:
            with open(name + ".new", "wb") as file:
                file.write(f"evencell {VERSION} {_checksum(VERSION, body)}\n".encode())
                file.write(body)
            os.rename(name + ".new", name + copy)
    except OSError as error:
        raise StorageError(f"cannot write {name}: the flash is full or failing (errno {error.args[0]})")


def _checksum(version: int, body: bytes) -> str:
    return f"{crc32(body, version):08x}"  # seeded with the version, so a damaged one does not pass for a newer one


def _refuse_newer(path: str) -> None:
    try:
        _read_body(path)
    except NewerError:
        raise
    except StorageError:
        pass  # a damaged file may be replaced


def _read_body(path: str) -> bytes | None:
    try:
        size = os.stat(path)[6]
        with open(path, "rb") as file:
            header = file.readline(32).split()
            body: bytes = file.read(min(size, _MAX_BYTES))
    except OSError as error:
        if error.args[0] == _ENOENT:
            return None
        raise StorageError(f"{path} cannot be read (errno {error.args[0]})")
    if len(header) != 3 or header[0] != b"evencell" or not header[1].isdigit() or len(header[1]) > 4:
        raise StorageError(f"{path} is damaged: no header")
    version = int(header[1].decode())
    too_long_to_check = size > _MAX_BYTES and version > VERSION
    if header[2] != _checksum(version, body).encode() and not too_long_to_check:
        raise StorageError(f"{path} is damaged: wrong checksum")
    if version > VERSION:
        raise NewerError(f"{path} is format {version}, from newer firmware; flash that, or remove the file")
    return body


def _read(path: str) -> "dict[str, Any] | None":
    body = _read_body(path)
    if body is None:
        return None
    try:
        record = json.loads(body)
    except ValueError:
        record = None
    if not isinstance(record, dict):
        raise StorageError(f"{path} is damaged: not a record")
    return record
