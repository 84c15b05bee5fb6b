"""A recording of a pack's current and cell voltages, read a row at a time from CSV."""

import csv
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from evencell_host.files.columns import Column, Header, is_units_row, known_names, parse_header, with_units
from evencell_host.files.numbers import Numbers, decimal_mark
from evencell_host.files.text import FileError, read_lines
from evencell_host.files.timestamps import Timestamps

MAX_TRACE_BYTES = 200_000_000
MAX_STEP_S = 7 * 86_400
MAX_DURATION_S = 366 * 86_400
MAX_CURRENT_MA = 2_000_000

_MAX_TITLE_LINES = 100
_USUAL_DECIMAL_MARK = {",": ".", ";": ",", "\t": ".", "|": "."}  # by delimiter
_COMMENT = re.compile(r"#(?!#|[A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #### or #REF!
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_CELL_MV = (10, 6000)  # outside it, the unit or the column is wrong
_WILD_MV = 32_767  # later in a trace, a glitch is for the firmware to judge
_TEMP_C = (-100, 200)
_UNIX_TIME_S = (1e9, 4e9)  # 2001 to 2096


class Row(NamedTuple):
    line: int
    time_s: float
    current_ma: float  # the mean over the step that ends here
    cell_mv: list[float]
    temp_c: float | None
    ref_soc_pct: float | None
    # A gauge's estimates, in a replay's output or a monitor's log.
    soc_pct: float | None
    cell_soc_pct: list[float | None]
    cell_qmax_mah: list[float | None]


class Trace:
    """Each iteration reads the file afresh, in constant memory. Whatever is wrong with it raises FileError."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        if self.path.exists() and not (self.path.is_file() or self.path.is_dir()):
            raise FileError(path, "a trace is read more than once, so it must be a file, not a pipe or a device")
        self._header_line, self._delimiter, self._names = self._find_header()
        names, following = self._names, self._line_after_header()
        try:
            if is_units_row(following):
                names, self._header_line = with_units(names, following), self._header_line + 1
            self.header = parse_header(names)
        except ValueError as error:
            raise FileError(path, str(error), self._header_line) from None
        self.cells = len(self.header.cells)
        self._numbers = Numbers(_USUAL_DECIMAL_MARK[self._delimiter], self._find_decimal_mark)

    def __iter__(self) -> Iterator[Row]:
        parser = _RowParser(self.header, self._numbers)
        line = 0
        for line, fields in self._records():
            try:
                yield parser.parse(line, fields)
            except ValueError as error:
                raise FileError(self.path, str(error), line) from None
        if not line:
            raise FileError(self.path, "there are no rows under the header")

    def _find_header(self) -> tuple[int, str, list[str]]:
        """The first line that names three columns or, so that the error can say what it lacks, the nearest to that."""
        best: tuple[int, str, list[str]] | None = None
        most = 0
        for number, line in enumerate(islice(read_lines(self.path, MAX_TRACE_BYTES), _MAX_TITLE_LINES), 1):
            for delimiter in _USUAL_DECIMAL_MARK:
                names = next(csv.reader([line.lstrip("#")], delimiter=delimiter, skipinitialspace=True), [])
                if (known := known_names(names)) > most:
                    most, best = known, (number, delimiter, names)
            if most >= 3:
                break
        if best is None:
            raise FileError(
                self.path, f"no header such as time_s,current_ma,cell1_mv in the first {_MAX_TITLE_LINES} lines"
            )
        return best

    def _line_after_header(self) -> list[str]:
        lines = islice(read_lines(self.path, MAX_TRACE_BYTES), self._header_line, self._header_line + 1)
        return next(csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True), [])

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        lines = islice(read_lines(self.path, MAX_TRACE_BYTES), self._header_line, None)
        uncommented = ("" if _COMMENT.match(line) else line for line in lines)
        reader = csv.reader(uncommented, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        width = max(index for index, name in enumerate(self._names, 1) if name.strip())
        line = self._header_line
        try:
            for fields in reader:
                line = self._header_line + reader.line_num
                if fields == self._names or not "".join(fields).strip():  # joined logs repeat the header
                    continue
                if len(fields) < width or "".join(fields[len(self._names) :]).strip():
                    cause = f"the header has {width} columns and this row has {len(fields)}"
                    if len(fields) > width and self._delimiter == ",":
                        cause += "; decimal commas need semicolons between the values"
                    raise FileError(self.path, cause, line)
                yield line, fields
        except csv.Error:
            raise FileError(self.path, "a quotation mark is unmatched", line + 1) from None

    def _find_decimal_mark(self) -> str:
        header = self.header
        small = {column.index: False for column in (header.time, header.current)}
        small |= {column.index: _is_in_volts(column) for column in header.cells}
        small |= {column.index: True for column in (header.temp, header.ref_soc, header.soc) if column}
        return decimal_mark((fields[index], small[index]) for _, fields in self._records() for index in small)


class _RowParser:
    """Checks each row against those before it. Raises ValueError with the cause."""

    def __init__(self, header: Header, numbers: Numbers) -> None:
        self._header = header
        self._numbers = numbers
        self._timestamps: Timestamps | None = None
        self._seconds_per_unit = header.time.factor
        self._first_s = self._previous_s = 0.0
        self._rows = 0
        self._repeated = False

    def parse(self, line: int, fields: list[str]) -> Row:
        header = self._header
        row = Row(
            line,
            self._time_s(fields),
            self._within(header.current, fields, -MAX_CURRENT_MA, MAX_CURRENT_MA, "mA"),
            [self._cell_mv(column, fields) for column in header.cells],
            self._within(header.temp, fields, *_TEMP_C, "C") if header.temp and _given(header.temp, fields) else None,
            self._optional(header.ref_soc, fields),
            self._optional(header.soc, fields),
            [self._optional(column, fields) for column in header.cell_soc],
            [self._optional(column, fields, small=False) for column in header.cell_qmax],
        )
        self._rows += 1
        return row

    def _number(self, column: Column, fields: list[str], small: bool = False) -> float:
        try:
            value = self._numbers.read(fields[column.index], small)
        except ValueError as error:
            raise _bad(column, fields, str(error)) from None
        return value if column.factor == 1 and not column.offset else round(value * column.factor + column.offset, 6)

    def _optional(self, column: Column | None, fields: list[str], small: bool = True) -> float | None:
        return self._number(column, fields, small) if column and _given(column, fields) else None

    def _within(self, column: Column, fields: list[str], low: int, high: int, unit: str) -> float:
        value = self._number(column, fields, small=high < 1000)
        if not low <= value <= high:
            raise _bad(column, fields, f"is outside {low} to {high} {unit}; is the unit in the header right?")
        return value

    def _cell_mv(self, column: Column, fields: list[str]) -> float:
        mv = self._number(column, fields, _is_in_volts(column))
        low_mv, high_mv = _CELL_MV
        if low_mv <= mv <= high_mv:
            return mv
        if column.factor == 1 and 0 < mv < low_mv and not (self._rows and mv.is_integer()):
            raise _bad(column, fields, "looks like volts under a header that says mV; name the column as in cell1_v")
        if abs(mv) > _WILD_MV or (mv and not self._rows):
            raise _bad(column, fields, "is not the voltage of one cell; is the unit in the header right?")
        return mv

    def _time_s(self, fields: list[str]) -> float:
        column = self._header.time
        try:
            time_s = self._read_time_s(fields)
        except ValueError as error:
            raise _bad(column, fields, str(error)) from None
        if not self._rows:
            self._first_s = self._previous_s = time_s
            return time_s
        step_s, self._previous_s = time_s - self._previous_s, time_s
        if step_s < 0:
            raise _bad(column, fields, f"goes back by {-step_s:g} s; time must rise")
        # A tester logs two rows at a change of step. More, or stamps that lack seconds, hide how long each row took.
        if not step_s and (self._repeated or (self._timestamps and fields[column.index].count(":") < 2)):
            raise _bad(column, fields, "does not rise; save the times with more digits")
        self._repeated = not step_s
        if step_s > MAX_STEP_S:
            days = f"{step_s / 86_400:.4g} days after the row before; the limit is {MAX_STEP_S // 86_400}"
            raise _bad(column, fields, f"is {days}, so split the file here")
        if time_s - self._first_s > MAX_DURATION_S:
            raise _bad(column, fields, f"is past the limit of {MAX_DURATION_S // 86_400} days for one trace")
        return time_s

    def _read_time_s(self, fields: list[str]) -> float:
        column, date = self._header.time, self._header.date
        text = fields[column.index].strip()
        if not self._rows and (":" in text or text[1:].count("-") + text.count("/") == 2):
            self._timestamps = Timestamps()
        if self._timestamps:
            return self._timestamps.read(f"{fields[date.index]} {text}" if date and ":" in text[:3] else text)
        number = self._numbers.read(text)
        if not (self._rows or column.has_unit):
            if _UNIX_TIME_S[0] <= number / 1000 <= _UNIX_TIME_S[1]:
                self._seconds_per_unit = 0.001
            elif not _UNIX_TIME_S[0] <= number <= _UNIX_TIME_S[1]:
                raise ValueError("has no unit; name the column time_s, time_ms, time_min or time_h")
        return round(number * self._seconds_per_unit, 6)


def _is_in_volts(column: Column) -> bool:
    return column.factor != 1


def _given(column: Column, fields: list[str]) -> bool:
    return fields[column.index].strip().lower() not in _MISSING


def _bad(column: Column, fields: list[str], cause: str) -> ValueError:
    return ValueError(f"{column.name} '{fields[column.index].strip()[:40]}' {cause}")
