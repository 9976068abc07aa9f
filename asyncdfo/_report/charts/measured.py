"""Charts of a calibration: measured and fitted values, and the residuals beside them."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._report.charts.chart import BLUE, GREY, RED, Chart, Panel, Series, bands, line
from asyncdfo._report.fit_tables import gathered, title
from asyncdfo._report.tables import foremost
from asyncdfo._report.words import count, shorten, time_unit
from asyncdfo.result import Comparison, Fit, Result

_MOST_ENTRIES = 12
_DECADES = 100
"""If most values are this many times the least, they are drawn by ratios."""


def measured(result: Result) -> Panel:
    fit = result.fit or Fit(comparisons=())
    found = [*gathered(fit.comparisons), *(held_out := gathered(fit.validation))]
    shown = foremost(found, _MOST_ENTRIES, lambda each: each.residuals @ each.residuals)
    note = f"The {len(shown)} of {len(found):,} that fit worst." if len(shown) < len(found) else ""
    return Panel([chart for each in shown for chart in _pair(each, each in held_out)], 2, note)


def _pair(each: Comparison, is_held_out: bool) -> tuple[Chart, Chart]:
    x, label = _axis(each)
    order = np.argsort(x, kind="stable")
    x, values, fitted = x[order], each.measured[order], each.fitted[order]
    both = np.concatenate([values, fitted])
    log = bool(both.min() > 0 and (each.transform or both.min() * _DECADES < np.median(both)))
    if each.names:
        # Outputs with names of their own have no order, so each is drawn against its measurement.
        ends = np.array([values.min(), values.max()])
        series = [Series(ends, ends, GREY, "dashed", "equal"), _marks(x, fitted, BLUE, "")]
    else:
        curve = replace(line(x, fitted, BLUE), label="fitted", style="line" if x.size > 1 else "crosses")
        series = [_marks(x, values, RED, f"{each.bound} bound" if each.bound else "measured"), curve]
    common = Chart(title="", x_label=label, whole_x=each.at is None and not each.names, from_zero=False)
    name = shorten(title(each), 40) + " (validation)" * is_held_out
    gaps = f", and {each.left_out:,} left out" if each.left_out else ""
    difference = f"{each.transform}(fitted / measured)" if each.transform else "(fitted − measured)"
    zero = Series(x[[0, -1]], np.zeros(2), GREY, "dashed")
    return (
        replace(
            common,
            title=name,
            y_label="fitted" if each.names else "",
            series=series,
            bands=bands(
                x, fitted, None if each.stderr is None or each.names else each.stderr[order], log=log
            ),
            log=log and not each.names,
            caption=f"{count(x.size, 'measurement')}{gaps}.",
        ),
        replace(
            common,
            title=f"Residuals of {name}",
            series=[zero, _marks(x, each.residuals[order], RED, "")],
            caption=f"{difference} / sigma. They should scatter about zero, with no pattern.",
        ),
    )


def _marks(x: Array, y: Array, colour: str, label: str) -> Series:
    return replace(line(x, y, colour), style="rings", label=label)


def _axis(each: Comparison) -> tuple[Array, str]:
    if each.names:
        return each.measured, "measured"
    if each.at is None:
        return np.arange(1.0, each.fitted.size + 1), "measurement"
    if not each.dates:
        return each.at, shorten(each.axis, 40) or "at"
    length, unit = time_unit(float(np.ptp(each.at)))
    first = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(each.at.min()))
    return (each.at - each.at.min()) / length, f"{unit} from {first:%Y-%m-%d %H:%M}"
