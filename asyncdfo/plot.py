"""The charts of the report as matplotlib figures, from a `Result` or a run folder. Needs the extra `plot`."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

try:
    from matplotlib import pyplot, ticker
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "asyncdfo.plot needs matplotlib. Install it with `pip install matplotlib`, "
        "or get the same charts without it from `asyncdfo report DIR`.",
        name=error.name,
    ) from error

from asyncdfo._api import load
from asyncdfo._report.charts import consequences, iterates
from asyncdfo._report.charts.chart import GREY, GRID, PALE, Chart, Panel
from asyncdfo._report.charts.measured import measured
from asyncdfo._report.charts.timing import Timing
from asyncdfo.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "fit", "objective", "predictions", "sensitivities", "timeline", "variables"]

_Run: TypeAlias = Result | str | os.PathLike[str]
_FORMATS = {"line": "-", "dashed": "--", "dots": "o", "rings": "o", "crosses": "x"}


def objective(run: _Run) -> "Figure":
    """The best objective that meets the limits, and its distance from the reported one, against calls."""
    return _figure(iterates.objective(_result(run)))


def convergence(run: _Run) -> "Figure":
    """The Lagrangian and the residuals, from blue in the first outer iteration to red in the last."""
    return _figure(iterates.convergence(_result(run)))


def variables(run: _Run, *, names: str | Sequence[str] | None = None) -> "Figure":
    """The paths of the variables, or of those named, such as "T", "flow" or "flow[2]". At most twelve."""
    return _figure(iterates.variables(_result(run), [names] if isinstance(names, str) else names))


def fit(run: _Run) -> "Figure":
    """A calibration's measured and fitted values, and its residuals. At most the twelve that fit worst."""
    return _figure(measured(_result(run)))


def predictions(run: _Run) -> "Figure":
    """The predictions that are curves, each with its 95% interval. At most twelve."""
    return _figure(consequences.predictions(_result(run)))


def sensitivities(run: _Run) -> "Figure":
    """The variables that move the objective, each prediction and each limit most. At most twelve charts."""
    return _figure(replace(consequences.sensitivities(_result(run)), note=""))


def timeline(run: _Run) -> "Figure":
    """When each block was in a call, when it waited at the gate, and which calls failed."""
    return _figure(Timing(_result(run).history).panel())


def _result(run: _Run) -> Result:
    return run if isinstance(run, Result) else load(run)


def _figure(panel: Panel) -> "Figure":
    charts = panel.charts or [Chart(title="", x_label="")]
    columns = min(panel.columns, len(charts))
    heights = [1.2 + 0.25 * len(chart.rows) if chart.rows else 2.9 for chart in charts[::columns]]
    size = (11 * columns / panel.columns, math.fsum(heights) + 0.3)
    figure = pyplot.figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for place, chart in enumerate(charts):
        _draw(figure.add_subplot(grid[place]), chart)
    if panel.note:
        figure.suptitle(panel.note, fontsize="medium", color=GREY)
    return figure


def _draw(axes: "Axes", chart: Chart) -> None:
    # Without parse_math, a name with dollar signs would be typeset as a formula, or fail to be.
    axes.set_title(chart.title, loc="left", fontsize="medium", fontweight="bold", parse_math=False)
    if chart.empty:
        axes.text(0.5, 0.5, chart.blank, ha="center", color=GREY, transform=axes.transAxes)
        axes.set_axis_off()
        return
    for band in chart.bands:
        axes.fill_between(band.x, band.low, band.high, color=PALE, label=band.label)
    for bars in chart.bars:
        axes.hlines(bars.rows, bars.starts, bars.ends, bars.colour, linewidth=11, label=bars.label)
    for series in chart.series:
        label = series.label if np.isfinite(series.y).any() else ""
        size = 4 if series.style == "rings" else 7 if series.label else 2
        axes.plot(
            series.x,
            series.y,
            _FORMATS[series.style],
            color=series.colour,
            markersize=size,
            mew=1.5,
            fillstyle="none" if series.style == "rings" else "full",
            label=label,
        )
    axes.set_xlabel(chart.x_label, parse_math=False)
    axes.set(ylabel=chart.y_label, yscale="log" if chart.log else "linear")
    axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=chart.whole_x))
    axes.grid(axis="x" if chart.rows else "both", color=GRID)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    if chart.rows:
        axes.set_yticks(range(len(chart.rows)), chart.rows, parse_math=False)
        axes.set_ylim(len(chart.rows) - 0.5, -0.5)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
        return
    if not chart.log:
        axes.ticklabel_format(axis="y", useOffset=False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")
