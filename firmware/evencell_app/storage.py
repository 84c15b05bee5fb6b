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
    from collections.abc import Iterator
    from typing import Any

VERSION = const(1)
_MAX_BYTES = const(16384)
_CHUNK_BYTES = const(256)
_ENOENT = const(2)
_COPIES = (".a", ".b")
# It sorts just before its copies: after a cut rename, some littlefs versions hide the next file until the next write.
_DRAFT = ".0"


class StorageError(Exception):
    """A record cannot be read or written. The message names the file and the cause."""


class NewerError(StorageError):
    """The record is from newer firmware, and is never overwritten."""


def load(name: str) -> "dict[str, Any] | None":
    """The record, or None if there never was one."""
    record, problem, header = None, None, None
    intact = 0
    for copy in _COPIES:
        try:
            found = _verify(name + copy)
            if found and record is None:
                record, header = _parse(name + copy, len(found)), found
        except NewerError:
            raise
        except StorageError as error:
            problem = error
            continue
        intact += found is not None and found == header
    if record is None and problem:
        raise problem
    if record is not None and intact < len(_COPIES):
        try:
            save(name, record)
        except StorageError:
            pass  # one good copy will do, and the next save tries again
    return record


def save(name: str, record: "dict[str, Any]") -> None:
    checksum = VERSION
    for piece in _json_pieces(record):
        checksum = crc32(piece.encode(), checksum)
    try:
        for copy in _COPIES:
            _refuse_newer(name + copy)
        for copy in _COPIES:
            with open(name + _DRAFT, "wb") as file:
                file.write(f"evencell {VERSION} {checksum:08x}\n".encode())
                for piece in _json_pieces(record):
                    file.write(piece.encode())
            os.rename(name + _DRAFT, name + copy)
    except OSError as error:
        raise StorageError(f"cannot write {name}: the flash is full or failing (errno {error.args[0]})")


def _json_pieces(value: object) -> "Iterator[str]":
    """A record is never in memory in one piece: a heap that has long been in use has no large gap."""
    if isinstance(value, dict) and value:
        for count, (key, item) in enumerate(value.items()):
            yield (", " if count else "{") + json.dumps(key) + ": "
            yield from _json_pieces(item)
        yield "}"
    elif isinstance(value, list) and value and isinstance(value[0], list):
        for count, row in enumerate(value):
            yield (", " if count else "[") + json.dumps(row)
        yield "]"
    else:
        yield json.dumps(value)


def _refuse_newer(path: str) -> None:
    try:
        _verify(path)
    except NewerError:
        raise
    except StorageError:
        pass  # a damaged file may be replaced


def _verify(path: str) -> bytes | None:
    """The first line of a sound file, or None if there is no file."""
    try:
        size = os.stat(path)[6]
        with open(path, "rb") as file:
            line: bytes = file.readline(32)
            header = line.split()
            if len(header) != 3 or header[0] != b"evencell" or not header[1].isdigit() or len(header[1]) > 4:
                raise StorageError(f"{path} is damaged: no header")
            # Seeded with the version, so that a damaged one does not pass for a newer one.
            checksum = version = int(header[1].decode())
            for _ in range(0, min(size, _MAX_BYTES), _CHUNK_BYTES):
                checksum = crc32(file.read(_CHUNK_BYTES), checksum)
    except OSError as error:
        if error.args[0] == _ENOENT:
            return None
        raise _unreadable(path, error)
    too_long_to_check = size > _MAX_BYTES and version > VERSION
    if header[2] != f"{checksum:08x}".encode() and not too_long_to_check:
        raise StorageError(f"{path} is damaged: wrong checksum")
    if version > VERSION:
        raise NewerError(f"{path} is format {version}, from newer firmware; flash that, or remove the file")
    return line


def _parse(path: str, header_bytes: int) -> "dict[str, Any]":
    try:
        with open(path, "rb") as file:
            file.read(header_bytes)
            record = json.load(file)
    except OSError as error:
        raise _unreadable(path, error)
    except ValueError:
        record = None
    if not isinstance(record, dict):
        raise StorageError(f"{path} is damaged: not a record")
    return record


def _unreadable(path: str, error: OSError) -> StorageError:
    return StorageError(f"{path} cannot be read (errno {error.args[0]})")
