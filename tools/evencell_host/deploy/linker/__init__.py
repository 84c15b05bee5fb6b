"""Links a board's modules into a few, because a Pico has neither the heap nor the time to import seventy.

What the board file always imports is merged into `board`, and what main.py always imports into that module.
Modules that are loaded on demand keep their own files. The code does the same, and functions keep their names.
"""

import ast
from collections.abc import Mapping
from pathlib import Path

from evencell_host.deploy import modules
from evencell_host.deploy.linker.merge import Merger
from evencell_host.deploy.linker.program import Module
from evencell_host.deploy.linker.simplify import (
    list_constants,
    shorten_parameters,
    shorten_private_attributes,
    simplify,
    unparse,
)
from evencell_host.deploy.linker.texts import READER, READER_PATH, TEXTS_PATH, TextMover


def link(sources: Mapping[str, Path]) -> dict[str, str]:
    """The text of each file that is left, by its path on the board. main.py is not among them."""
    trees = {
        path: simplify(ast.parse(source.read_bytes()), keep_annotations=modules.needs_emitter(source))
        for path, source in sources.items()
    }
    main = Module("main.py", trees.pop("main.py"))
    shorten_private_attributes(list(trees.values()))
    shorten_parameters(list(trees.values()))
    merged = Merger([Module(path, tree) for path, tree in trees.items()], main).merge()
    mover = TextMover()
    for tree in merged.values():
        list_constants(tree)
        mover.move(tree)
    files = {path: unparse(tree) for path, tree in merged.items()}
    return files | {READER_PATH: READER.read_text(encoding="utf-8"), TEXTS_PATH: mover.texts.decode()}
