"""Numbers as spreadsheets write them: with a decimal point or comma, and perhaps with grouped thousands."""

import re
from collections.abc import Callable, Iterable

_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_DECIMAL = re.compile(r"[-+]?(?:\d+|\d*([.,])\d+|\d+([.,]))(?:[eE][-+]?\d+)?")
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # 1.234 and 1,234
_LARGEST = 1e15


def decimal_mark(fields: Iterable[tuple[str, bool]]) -> str:
    """The mark of the first (number, is small) that can be read in only one way, or an empty string."""
    for field, small in fields:
        text = field.translate(_TIDY).strip()
        if not small and _EITHER.fullmatch(text):
            continue
        if (grouped := _GROUPED.fullmatch(text)) and grouped[3]:
            return grouped[3]
        if (plain := _DECIMAL.fullmatch(text)) and plain[1]:
            return plain[1]
    return ""


class Numbers:
    """`usual_mark` goes with the file's delimiter. `find_mark` searches the file, and is called only in doubt."""

    def __init__(self, usual_mark: str, find_mark: Callable[[], str]) -> None:
        self._usual_mark = usual_mark
        self._find_mark = find_mark
        self._found_mark: str | None = None

    def read(self, text: str, small: bool = False) -> float:
        """Raises ValueError with the cause. A `small` quantity never reaches a thousand."""
        try:
            if "_" in text or (self._found_mark != "." and "." in text):
                raise ValueError
            value = float(text)
        except ValueError:
            value = self._read_local(text.translate(_TIDY).strip(), small)
        if not -_LARGEST < value < _LARGEST:
            raise ValueError("is too large" if value == value else "is not a number")
        return value

    def _read_local(self, text: str, small: bool) -> float:
        either = _EITHER.fullmatch(text)
        if _DECIMAL.fullmatch(text) and (not either or small or self._is_decimal(either[1])):
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
        raise ValueError("is not a number" if text else "is empty")

    def _is_decimal(self, mark: str) -> bool:
        if self._found_mark is None:
            self._found_mark = self._find_mark()
        if not self._found_mark and mark != self._usual_mark:
            raise ValueError("could be decimals or thousands; save the file without thousands separators, as CSV")
        return mark == (self._found_mark or self._usual_mark)
