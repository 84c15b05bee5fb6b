"""What the names in a trace's header mean."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

MAX_CELLS = 96

# Each unit as (factor, offset) to the unit in a trace's own names.
_Units = dict[str, tuple[float, float]]


def _units(*groups: tuple[str, float]) -> _Units:
    return {name: (factor, 0.0) for names, factor in groups for name in names.split()}


_SECONDS = _units(("s sec secs seconds", 1), ("ms", 0.001), ("min mins minutes", 60), ("h hr hrs hours", 3600))
_MILLIAMPS = _units(("ma milliamps", 1), ("a amp amps amperes", 1000))
_MILLIVOLTS = _units(("mv millivolts", 1), ("v volt volts", 1000))
_CELSIUS = _units(("c degc celsius", 1)) | {"k": (1, -273.15), "f": (5 / 9, -160 / 9), "degf": (5 / 9, -160 / 9)}
_PERCENT = _units(("pct percent", 1))

# A name with its spaces and punctuation removed is one of these patterns and then a unit.
_MEANINGS: tuple[tuple[str, str, _Units], ...] = (
    ("time_s", "(?:test|total|elapsed)?time|elapsed|timestamp|datetime|t", _SECONDS),
    ("date", "date", {}),
    ("current_ma", "(?:pack)?current|i", _MILLIAMPS),
    ("cell{}_mv", r"(?:cell|v|u)(\d{1,4})(?:voltage)?", _MILLIVOLTS),
    ("voltage_mv", "(?:cell)?voltage|cell|u", _MILLIVOLTS),
    ("temp_c", "(?:cell)?temp(?:erature)?", _CELSIUS),
    ("ref_soc_pct", "ref(?:erence)?soc", _PERCENT),
    ("soc_pct", "soc", _PERCENT),
    ("cell{}_soc_pct", r"cell(\d{1,4})soc", _PERCENT),
    ("cell{}_qmax_mah", r"cell(\d{1,4})qmax", _units(("mah", 1), ("ah", 1000))),
)
_PATTERNS = [(meaning, re.compile(f"(?:{stem})({'|'.join(units)})?"), units) for meaning, stem, units in _MEANINGS]


@dataclass(frozen=True)
class Column:
    index: int
    name: str  # as the file has it
    has_unit: bool
    factor: float = 1
    offset: float = 0


@dataclass
class Header:
    time: Column
    date: Column | None
    current: Column
    cells: list[Column]
    temp: Column | None
    ref_soc: Column | None
    soc: Column | None
    cell_soc: list[Column]
    cell_qmax: list[Column]
    unused: list[str]


def _letters(name: str) -> str:
    plain = unicodedata.normalize("NFKC", name.replace("\u00ba", "")).lower().replace("%", "pct")
    return re.sub("[^a-z0-9\u03bc]", "", plain)  # a micro sign stays, or microamps would pass for amps


def _recognise(index: int, name: str) -> tuple[str, Column] | None:
    letters = _letters(name)
    for meaning, pattern, units in _PATTERNS:
        if found := pattern.fullmatch(letters):
            *number, unit = found.groups()
            return meaning.format(*map(int, number)), Column(index, name.strip(), bool(unit), *units.get(unit, ()))
    return None


def known_names(names: Sequence[str]) -> int:
    return sum(_recognise(index, name) is not None for index, name in enumerate(names))


def is_units_row(fields: Sequence[str]) -> bool:
    """Testers often put the units on a line of their own, under the names."""
    units = sum(any(_letters(text) in units for _, _, units in _MEANINGS) for text in fields)
    return units >= 2 and not re.search(r"\d", "".join(fields))


def with_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    """Raises ValueError if a name has a unit already, and it is another."""
    joined = []
    for name, unit in zip(names, [*units, *[""] * len(names)], strict=False):
        own = _recognise(0, name)
        if own and own[1].has_unit:
            scales = {table[_letters(unit)] for _, _, table in _MEANINGS if _letters(unit) in table}
            if scales and (own[1].factor, own[1].offset) not in scales:
                raise ValueError(f"the unit '{unit.strip()}' contradicts the name '{name.strip()}' above it")
            unit = ""
        joined.append(f"{name} ({unit.strip()})" if unit.strip() else name)
    return joined


def parse_header(names: Sequence[str]) -> Header:
    """Raises ValueError with the cause."""
    candidates: dict[str, list[Column]] = {}
    for index, name in enumerate(names):
        if recognised := _recognise(index, name):
            candidates.setdefault(recognised[0], []).append(recognised[1])
    if "cell1_mv" not in candidates and "voltage_mv" in candidates:
        candidates["cell1_mv"] = candidates["voltage_mv"]
    if "time_s" not in candidates and "date" in candidates:
        candidates["time_s"] = candidates.pop("date")
    unused = dict(enumerate(names))

    def optional(meaning: str, needs_unit: bool = True) -> Column | None:
        found = candidates.get(meaning)
        if not found:
            return None
        found = [column for column in found if column.has_unit] or found
        if len(found) > 1:
            raise ValueError(f"both '{found[0].name}' and '{found[1].name}' could be {meaning}; rename one")
        if needs_unit and not found[0].has_unit:
            raise ValueError(f"'{found[0].name}' has no unit; put it in the name, as in {meaning}")
        del unused[found[0].index]
        return found[0]

    def required(meaning: str, needs_unit: bool = True) -> Column:
        if column := optional(meaning, needs_unit):
            return column
        shown = ", ".join(name.strip() for name in names)[:120]
        raise ValueError(f"the header has no {meaning} column, only: {shown}")

    def per_cell(meaning: str, cells: int) -> list[Column]:
        return [column for cell in range(cells) if (column := optional(meaning.format(cell + 1)))]

    numbers = [int(found[1]) for meaning in candidates if (found := re.fullmatch(r"cell(\d+)_mv", meaning))] or [1]
    cells = max(numbers)
    if min(numbers) == 0:
        raise ValueError("cells are numbered from 1 at the bottom, not from 0")
    if cells > MAX_CELLS:
        raise ValueError(f"the header has {cells} cells; the limit is {MAX_CELLS}")
    return Header(
        time=required("time_s", needs_unit=False),  # timestamps need none
        date=optional("date", needs_unit=False),
        current=required("current_ma"),
        cells=[required(f"cell{cell + 1}_mv") for cell in range(cells)],
        temp=optional("temp_c"),
        ref_soc=optional("ref_soc_pct"),
        soc=optional("soc_pct", needs_unit=False),
        cell_soc=per_cell("cell{}_soc_pct", cells),
        cell_qmax=per_cell("cell{}_qmax_mah", cells),
        unused=[name.strip() for name in unused.values() if name.strip()],
    )
