"""Finding and reading scenario files."""

import difflib
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from evencell_host.errors import UserError
from evencell_host.files.text import read_toml
from evencell_host.scenario.schema import Scenario

BUILT_IN = Path(__file__).parent / "builtin"
_MAX_PROBLEMS = 8


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def catalogue() -> str:
    names = built_in_names()
    width = max(map(len, names))
    return "\n".join(f"  {name:{width}}  {load(name).title}" for name in names)


def locate(scenario: str) -> Path:
    """The file of a built-in scenario by its name, or a user's own by its path."""
    if scenario in built_in_names():
        return BUILT_IN / f"{scenario}.toml"
    if Path(scenario).is_file():
        return Path(scenario)
    raise UserError(f"no scenario '{scenario}'; give the path of a TOML file or one of:\n{catalogue()}")


def load(scenario: str) -> Scenario:
    path = locate(scenario)
    try:
        loaded = Scenario.model_validate(read_toml(path))
    except ValidationError as error:
        problems = [f"{path}: {_describe(problem)}" for problem in error.errors()[:_MAX_PROBLEMS]]
        raise UserError("\n       ".join(problems)) from None

    def beside(board: object) -> object:
        return str(path.parent / board) if isinstance(board, str) and board.endswith(".py") else board

    variants = {
        name: {key: beside(value) if key == "board" else value for key, value in own.items()}
        for name, own in loaded.variants.items()
    }
    return loaded.model_copy(update={"board": beside(loaded.board), "variants": variants})


def _describe(problem: ErrorDetails) -> str:
    place = problem["loc"]
    keys = [part for part in place if isinstance(part, str)]
    key = ".".join(keys) + "".join(f" (value {part + 1})" for part in place if isinstance(part, int))
    match problem["type"]:
        case "missing":
            return f"{key} is missing"
        case "extra_forbidden":
            allowed = _keys_of(keys[:-1])
            guess = "".join(f" (did you mean {near}?)" for near in difflib.get_close_matches(keys[-1], allowed, 1, 0.8))
            return f"unknown key {key}{guess}; allowed: {', '.join(allowed)}"
        case "model_type" | "dict_type":
            return f"{key} should be a table, written [{key}]"
        case "too_long":
            return f"{key} has {len(problem['input'])} values; the limit is {problem['ctx']['max_length']}"
        case "too_short":
            return f"{key} is empty"
        case "value_error":
            return f"[{key}] {problem['ctx']['error']}".removeprefix("[] ")
    return f"{key}{problem['msg'].removeprefix('Input')}, not {problem['input']!r:.40}"


def _keys_of(table: list[str]) -> list[str]:
    model: Any = Scenario
    for name in table:
        annotation = model.model_fields[name].annotation
        model = (*get_args(annotation), annotation)[0]  # an optional table is `Table | None`
    return list(model.model_fields)
