"""The trace that `evencell monitor --log` writes, for `evencell replay` and `evencell plot`."""

from pathlib import Path

from evencell_host.errors import UserError
from evencell_host.monitor.watch import Reading


class TraceLog:
    """Each row is in the file before the next is read, so a log that is cut off is still whole."""

    def __init__(self, path: Path) -> None:
        if path.is_file() and path.stat().st_size:
            raise UserError(f"{path} already exists; remove it, or log to another file")
        self._path = path
        self._cells = 0
        self._append([])

    def add(self, reading: Reading) -> None:
        if not reading.measured:
            return  # a gap is honest; repeated old values are not
        status = reading.status
        cells_mv = status["cells_mv"]
        if not self._cells:
            self._cells = len(cells_mv)
            self._append(["time_s", "current_ma", *(f"cell{cell + 1}_mv" for cell in range(self._cells)), "temp_c"])
        if len(cells_mv) != self._cells:
            raise UserError(
                f"the board now has {len(cells_mv)} cells and {self._path} has {self._cells}; start a new log"
            )
        temp_c = (status["coldest_c"] + status["hottest_c"]) / 2
        self._append([f"{reading.time_s:.3f}", status["current_ma"], *cells_mv, f"{temp_c:g}"])

    def _append(self, row: list[object]) -> None:
        try:
            with self._path.open("a", encoding="ascii", newline="") as file:
                file.write(",".join(map(str, row)) + "\n" if row else "")
        except OSError as error:
            raise UserError(f"cannot write {self._path}: {error.strerror}") from None
