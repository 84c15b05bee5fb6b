"""The package files for `mpremote mip install`. `python -m evencell_host.deploy.packages` rewrites them."""

import json
import re
from collections.abc import Iterable
from pathlib import Path

from evencell import __version__
from evencell_host import paths
from evencell_host.deploy import modules

_DRIVER_CLASS = re.compile(r"^class (?!\w*FrontEnd\()\w+\(\w*FrontEnd\)", re.MULTILINE)  # not a base class
_CONTRACT = {"evencell.limits", "evencell.sample"}  # what a driver's caller hands it


def generate() -> dict[str, str]:
    """Contents by path from the root of the checkout: the library alone, and each driver with what it imports."""
    files = {"package.json": _package(modules.for_modules(modules.in_package("evencell")), "lib")}
    boards = [_front_end_modules(modules.for_board(board)) for board in paths.board_names()]
    for driver in _drivers():
        own = {name for name in modules.in_package("evencell_bfe") if f"{name}.".startswith(f"evencell_bfe.{driver}.")}
        handed_in = set().union(*(names for names in boards if names & own))  # buses, which only a board imports
        files[f"packages/{driver}.json"] = _package(modules.for_modules(own | handed_in | _CONTRACT), "../lib")
    return files


def _drivers() -> list[str]:
    folder = paths.LIB / "evencell_bfe"
    sources = (source for source in folder.rglob("*.py") if _DRIVER_CLASS.search(source.read_text(encoding="utf-8")))
    return sorted({source.relative_to(folder).parts[0].removesuffix(".py") for source in sources})


def _front_end_modules(files: Iterable[str]) -> set[str]:
    stems = (file.removesuffix(".py").removesuffix("/__init__") for file in files if file.startswith("evencell_bfe/"))
    return {stem.replace("/", ".") for stem in stems}


def _package(files: Iterable[str], lib: str) -> str:
    urls = ",\n".join(f"    {json.dumps([file, f'{lib}/{file}'])}" for file in files)
    return f'{{\n  "version": "{__version__}",\n  "urls": [\n{urls}\n  ]\n}}\n'


def write(root: Path) -> None:
    (root / "packages").mkdir(exist_ok=True)
    for old in root.glob("packages/*.json"):
        old.unlink()
    for path, contents in generate().items():
        (root / path).write_text(contents, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    if not (paths.LIB.parent / "manifest.py").is_file():
        raise SystemExit("error: the package files belong to a checkout, and this is an installed copy")
    write(paths.LIB.parent)
