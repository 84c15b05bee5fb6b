"""One screenful about the pack."""

from collections.abc import Iterator

from rich.console import Console, ConsoleOptions, RenderResult
from rich.text import Text

from evencell_host.monitor import cells
from evencell_host.monitor.cells import duration
from evencell_host.monitor.watch import Reading, Status

_LABEL_WIDTH = 10
_ALARM = "bold red"


class View:
    """Fits the terminal's height unless `whole`, which lets it scroll."""

    def __init__(self, reading: Reading, whole: bool = False) -> None:
        self._reading = reading
        self._whole = whole

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        reading, status, width = self._reading, self._reading.status, options.max_width
        height = 1000 if self._whole else options.size.height
        count = len(status["cells_mv"]) if any(status["cells_mv"]) else 0
        summary = [_title(reading), *_summary(status)] if count else [_title(reading), *_switches(status)]
        room = height - len(summary) - (cells.fewest_lines(count, width) if count else 0)
        problems = [part for line in _problems(reading) for part in _wrapped(line, console, width)]
        if len(problems) > room:  # first the reasons' ends give way, then the reasons
            problems = list(_problems(reading))
        if len(problems) > max(room, 1):
            kept = problems[: max(room - 1, 1 if reading.trouble else 0)]
            names = [*status["faults"], *status["warnings"]][len(kept) - bool(reading.trouble) :]
            problems = [*kept, _line("also" if kept else "faults", Text(", ".join(names), _ALARM))]
        lines = [summary[0], *problems, *summary[1:]]
        if count:
            lines += cells.grid(reading, width, height - len(lines), options.ascii_only)
        for line in lines:
            line.rstrip()
            line.truncate(width, overflow="crop" if options.ascii_only else "ellipsis")
        yield Text("\n", no_wrap=True).join(lines[:height])


def one_line(reading: Reading) -> str:
    """For output that is not a terminal."""
    if reading.trouble:
        return f"{duration(reading.time_s)}  {reading.trouble}"
    status = reading.status
    parts = (
        duration(reading.time_s),
        f"{status['current_ma']} mA",
        f"SOC {status['soc_pct']:.1f} %",
        f"cells {min(status['cells_mv'])}-{max(status['cells_mv'])} mV",
        *(f"{switch} {'on' if status[f'{switch}_on'] else 'off'}" for switch in ("charge", "discharge")),
        "bleeding " + (",".join(map(str, status["balancing"])) or "none"),
        *status["faults"],
    )
    return "  ".join(parts)


def _line(label: str, *parts: str | Text) -> Text:
    return Text.assemble((label.ljust(_LABEL_WIDTH), "dim"), *parts)


def _wrapped(line: Text, console: Console, width: int) -> list[Text]:
    first, *rest = line[_LABEL_WIDTH:].wrap(console, max(width - _LABEL_WIDTH, 1))
    return [line[:_LABEL_WIDTH] + first, *(_line("", part) for part in rest)]


def _title(reading: Reading) -> Text:
    unsaved = "" if reading.status["settings_saved"] else ", settings not saved"
    return Text.assemble((reading.title, "bold"), f", up {duration(reading.status['uptime_s'])}", (unsaved, "yellow"))


def _problems(reading: Reading) -> Iterator[Text]:
    status = reading.status
    if reading.trouble:
        yield _line("offline", Text(f"old values; trying again: {reading.trouble}", "bold white on red"))
    for label, style, names in (("fault", _ALARM, status["faults"]), ("warning", "yellow", status["warnings"])):
        for name in names:
            yield _line(label, Text(f"{name}: {status['reasons'].get(name, '')}", style))
    if status["storage_error"]:
        yield _line("storage", Text(status["storage_error"], "yellow"))


def _summary(status: Status) -> Iterator[Text]:
    cells_mv, qmax_mah = status["cells_mv"], status["qmax_mah"]
    die = "" if status["die_c"] is None else f", die {status['die_c']} C"
    yield _line(
        "pack",
        Text(f"{status['pack_mv'] / 1000:.2f} V  {status['current_ma'] / 1000:+z.2f} A", "bold"),
        f"  spread {max(cells_mv) - min(cells_mv)} mV  {status['coldest_c']} to {status['hottest_c']} C{die}",
    )
    yield _line(
        "gauge",
        Text(f"SOC {status['soc_pct']:.1f} %", "bold"),
        f" +-{status['soc_uncertainty_pct']:.1f}  usable {status['usable_mah']} mAh",
        f"  Qmax {min(qmax_mah)} to {max(qmax_mah)} mAh",
    )
    yield from _switches(status)
    yield _balancing(status)
    low, high = cells.scale_pct(status["cell_soc_pct"])
    yield _line("cells", Text(f"bars span SOC {low} to {high} %; {cells.BLEEDING} is bleeding now", "dim"))


def _switches(status: Status) -> Iterator[Text]:
    for switch in ("charge", "discharge"):
        limit_ma, limit_mv = status.get(f"{switch}_limit_ma"), status.get(f"{switch}_limit_mv")
        limits = [
            f"{limit / 1000:.{digits}f} {unit}"
            for limit, digits, unit in ((limit_ma, 1, "A"), (limit_mv, 2, "V"))
            if limit is not None
        ]
        if status[f"{switch}_on"]:
            yield _line(switch, Text("on", "bold green"), f"  limit {', '.join(limits)}" if limits else "")
        else:
            yield _line(switch, Text("off", _ALARM), f"  {status[f'{switch}_off_reason']}")


def _balancing(status: Status) -> Text:
    bleeding = status["balancing"]
    left = f", {duration(status['balance_left_s'])} left" if status["balance_left_s"] else ""
    if not bleeding:
        return _line("balancing", f"{status['algorithm']}{left}, idle: {status['balancing_off_reason']}")
    who = ", ".join(map(str, bleeding)) if len(bleeding) <= 8 else f"{len(bleeding)} cells"
    return _line("balancing", f"{status['algorithm']}{left}, ", Text(f"bleeding {who}", "yellow"))
