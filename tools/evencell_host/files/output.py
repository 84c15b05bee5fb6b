"""Writing a result without harming an input, and without leaving half a file."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from evencell_host.files.text import FileError


@contextmanager
def replacing(path: Path, keep: Iterable[Path] = ()) -> Iterator[Path]:
    """A scratch file that becomes `path` if the block ends well. `path` may not be one of the files to `keep`."""
    for other in keep:
        if path.resolve() == other.resolve() or (path.exists() and other.exists() and path.samefile(other)):
            raise FileError(path, f"writing it would overwrite {other}; choose another name")
    if path.is_dir():
        raise FileError(path, "this is a folder; give the name of a file")
    if path.exists() and not path.is_file():  # a pipe or a device, such as /dev/stdout
        yield path
        return
    target = path.resolve()
    if target.exists() and not os.access(target, os.W_OK):
        raise FileError(path, "cannot be written: it is read-only")
    scratch = target.with_name(f".evencell-{os.getpid()}-{target.name}")
    try:
        scratch.touch()
    except OSError as error:
        raise FileError(path, f"cannot be written: {(error.strerror or '').lower()}") from None
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
