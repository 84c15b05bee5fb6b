"""The cells as a grid of bars, in as much detail as the space allows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rich.text import Text

from evencell_host.monitor.watch import Reading

BLEEDING = "*"

_GAP = "  "
_WIDENING = " ▏▎▍▌▋▊▉█"
_RISING = "▁▂▃▄▅▆▇█"
_ASCII_RISING = "_.:=#"
_MAX_BAR = 60
_MIN_SPAN_PCT = 5


@dataclass(frozen=True)
class _Layout:
    fields: tuple[str, ...]  # after the bar
    min_bar: int

    @property
    def text_width(self) -> int:
        return len("96 4200 ") + sum(len(_HEADINGS[field]) for field in self.fields)


_HEADINGS = {
    "mark": " ",
    "soc": " SOC %",
    "qmax": "   Qmax",
    "budget": "  to bleed",
    "time": "  bled for",
    "minutes": " min",
}
_LAYOUTS = (
    _Layout(("soc", "qmax", "budget", "time"), 12),
    _Layout(("soc", "qmax", "time"), 6),
    _Layout(("soc", "mark", "minutes"), 5),
    _Layout(("mark",), 2),
    _Layout(("mark",), 1),
)


def duration(seconds: float) -> str:
    whole = round(seconds)
    return f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"


def scale_pct(soc_pct: Sequence[float]) -> tuple[int, int]:
    """The bars span only the cells' own range, or an imbalance of a few points would not show."""
    high = max(math.ceil(max(soc_pct)), _MIN_SPAN_PCT)
    return max(min(math.floor(min(soc_pct)) - 1, high - _MIN_SPAN_PCT), 0), high


def fewest_lines(cells: int, width: int) -> int:
    return 1 + math.ceil(cells / _columns(_LAYOUTS[-1], width))


def grid(reading: Reading, width: int, height: int, ascii_only: bool) -> list[Text]:
    """A heading, then the cells down each column. It takes more than `height` lines only if nothing fits."""
    cells = len(reading.status["cells_mv"])
    columns = math.ceil(cells / max(height - 1, 1))
    layout = next((layout for layout in _LAYOUTS if _columns(layout, width) >= columns), _LAYOUTS[-1])
    rows = math.ceil(cells / min(columns, _columns(layout, width)))
    columns = math.ceil(cells / rows)
    gap = _gap(layout)
    bar_width = max(min((width + len(gap)) // columns - len(gap) - layout.text_width, _MAX_BAR), 0)
    heading = " #   mV " + " " * bar_width + "".join(_HEADINGS[field] for field in layout.fields)
    entries = [_entry(reading, cell, layout, bar_width, ascii_only) for cell in range(cells)]
    return [Text(gap.join([heading] * columns), "dim"), *(Text(gap).join(entries[row::rows]) for row in range(rows))]


def _gap(layout: _Layout) -> str:
    return " " if layout.min_bar == 1 else _GAP


def _columns(layout: _Layout, width: int) -> int:
    gap = len(_gap(layout))
    return max((width + gap) // (layout.text_width + layout.min_bar + gap), 1)


def _entry(reading: Reading, cell: int, layout: _Layout, bar_width: int, ascii_only: bool) -> Text:
    status = reading.status
    cells_mv, soc_pct, budget_mah = status["cells_mv"], status["cell_soc_pct"][cell], status["budget_mah"][cell]
    bleeding, bled_s = cell + 1 in status["balancing"], reading.bled_s.get(cell + 1, 0)
    mark, has_bled = BLEEDING if bleeding else "", bleeding or bled_s
    values = {
        "mark": mark,
        "soc": f"{soc_pct:.1f}",
        "qmax": f"{status['qmax_mah'][cell]}"
        if status["qmax_mah"][cell] < 1e6
        else f"{status['qmax_mah'][cell] / 1000:.0f}k",
        "budget": f"{budget_mah:.0f} mAh" if budget_mah else "",
        "time": f"{mark}{duration(bled_s)}" if has_bled else "",
        "minutes": f"{bled_s // 60:.0f}" if has_bled else "",
    }
    low, high = scale_pct(status["cell_soc_pct"])
    extremes = {min(cells_mv): "bold cyan", max(cells_mv): "bold magenta"} if len(set(cells_mv)) > 1 else {}
    style = "yellow" if bleeding else ""
    return Text.assemble(
        (f"{cell + 1:2} ", style or "dim"),
        (f"{cells_mv[cell]:4} ", extremes.get(cells_mv[cell], "")),
        (_bar((soc_pct - low) / (high - low), bar_width, ascii_only), style or "green"),
        ("".join(values[field].rjust(len(_HEADINGS[field])) for field in layout.fields), style),
    )


def _bar(share: float, width: int, ascii_only: bool) -> str:
    share = min(max(share, 0), 1)
    if width == 1:
        levels = _ASCII_RISING if ascii_only else _RISING
        return levels[round(share * (len(levels) - 1))]
    if ascii_only:
        return ("#" * round(share * width)).ljust(width)
    whole, eighths = divmod(round(share * width * 8), 8)
    return (_WIDENING[-1] * whole + _WIDENING[eighths]).ljust(width)[:width]
