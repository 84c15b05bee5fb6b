"""The results of a scenario as a picture: the outcome on top, and below it a column for each run."""

import warnings
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from evencell_host.scenario.figures import Run
from evencell_host.scenario.limit import LEVEL_PCT, Limit

_COLOURS = {
    "voltage": "#e69f00",
    "window": "#cc79a7",
    "soc": "#009e73",
    "soc_qmax": "#0072b2",
    "chip": "#d55e00",
    "off": "#999999",
}
_VARIANT_COLOURS = ("#882255", "#56b4e9", "#999933", "#332288", "#661100", "#44aa99")


def write_plot(path: Path, title: str, runs: Sequence[Run], limit: Limit | None) -> None:
    figure = Figure(figsize=(12, 8.5), dpi=90, layout="constrained")
    figure.suptitle(title, parse_math=False, fontweight="bold")
    outcome, details = np.ravel(np.asarray(figure.subfigures(2, 1, height_ratios=(2, 3))))
    spare = cycle(_VARIANT_COLOURS)
    colours = {run.name: _COLOURS.get(run.name) or next(spare) for run in runs}
    _draw_outcome(outcome, runs, limit, colours)
    _draw_details(details, runs, colours)
    with warnings.catch_warnings(action="ignore"):  # a title in a script that the font lacks
        figure.savefig(path)


def _draw_outcome(figure: SubFigure, runs: Sequence[Run], limit: Limit | None, colours: dict[str, str]) -> None:
    imbalance, bled = figure.subplots(1, 2, sharex=True)
    active = any(run.flows_mah is not None for run in runs)
    cost = ("lost_mwh", "energy lost, mWh") if active else ("bled_mah", "charge bled, mAh")
    for axes, name, label in ((imbalance, "imbalance_pct", "imbalance, %"), (bled, *cost)):
        for run in runs:
            colour = colours[run.name]
            axes.plot(run.series("time_s") / 3600, run.series(name), color=colour, linewidth=2, label=run.name)
        if limit and name != "lost_mwh":
            axes.plot(np.divide(limit.time_s, 3600), getattr(limit, name), "k--", linewidth=1.2, label="limit")
        axes.set(xlabel="hours", ylabel=label, xmargin=0)
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.25)
    imbalance.axhspan(0, LEVEL_PCT, color="0.93", zorder=0)
    bled.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _draw_details(figure: SubFigure, runs: Sequence[Run], colours: dict[str, str]) -> None:
    grid = figure.subplots(3, len(runs), sharex=True, sharey="row", squeeze=False)
    currents_ma = np.concatenate([run.balance_ma() for run in runs])
    most_ma = max(1.0, float(abs(currents_ma).max()))
    scale = ScalarMappable(Normalize(-most_ma, most_ma), "RdBu")
    for run, column in zip(runs, grid.T, strict=True):
        column[0].set_title(run.name, color=colours[run.name], fontweight="bold")
        _draw_run(run, scale, *column)
    for axes, label in zip(grid[:, 0], ("cells, mV", "SOC, %\n(dotted: estimated)", "balancing, by cell"), strict=True):
        axes.set_ylabel(label)
    bar = figure.colorbar(scale, ax=grid[2, -1], label="mA into the cell", aspect=10)
    bar.ax.set_ylim(-most_ma, most_ma if currents_ma.max() > 0 else 0)


def _draw_run(run: Run, scale: ScalarMappable, voltage: Axes, soc: Axes, activity: Axes) -> None:
    hours, cells = run.series("time_s") / 3600, len(run.end.cell_mv)
    for axes in (voltage, soc):
        axes.set_prop_cycle(color=colormaps["viridis"](np.linspace(0, 0.9, cells)))
        axes.margins(x=0)
    voltage.plot(hours, run.series("cell_mv"), linewidth=0.7)
    soc.plot(hours, run.series("soc_pct"), linewidth=0.7)
    soc.plot(hours, run.series("estimated_soc_pct"), ":", linewidth=1)
    extent = (0, hours[-1], 0.5, cells + 0.5)
    colours = scale.to_rgba(run.balance_ma().T)
    activity.imshow(colours, origin="lower", aspect="auto", extent=extent, interpolation="nearest")
    activity.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    activity.set_xlabel("hours")
