"""Charts of what follows from the answer: predicted curves, and which variables matter most to what."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._report.charts.chart import BLUE, RED, Bars, Chart, Panel, bands, line
from asyncdfo._report.words import shorten
from asyncdfo.result import Prediction, Result

_MOST_CHARTS = 12
_MOST_VARIABLES = 10


def predictions(result: Result) -> Panel:
    curves = {
        n: each for n, each in result.predictions.items() if np.size(each.value) > 1 and not each.labels
    }
    note = f"The first {_MOST_CHARTS} of {len(curves):,}." * (len(curves) > _MOST_CHARTS)
    return Panel([_curve(*each) for each in islice(curves.items(), _MOST_CHARTS)], 2, note)


def _curve(name: str, each: Prediction) -> Chart:
    x = np.arange(float(np.size(each.value))) if each.at is None else each.at
    order = np.argsort(x, kind="stable")
    x, values, stderr = x[order], np.ravel(each.value)[order], np.ravel(each.stderr)[order]
    return Chart(
        title=shorten(name, 40),
        x_label="entry" if each.at is None else "at",
        series=[replace(line(x, values, BLUE), label="predicted")],
        bands=bands(x, values, stderr),
        from_zero=False,
        whole_x=each.at is None,
        caption=each.note,
        blank="No value",
    )


def sensitivities(result: Result) -> Panel:
    charts = list(islice(filter(None, (_ranked(result, *each) for each in _slopes(result))), _MOST_CHARTS))
    note = (
        "The change for 1% more of one variable, with the others held. For a variable at zero, it is 1% of "
        "its range, or 0.01 if it has none. The objective hardly moves with a variable that no bound or "
        "limit holds."
    )
    return Panel(charts, 2, note if charts else "")


def _slopes(result: Result) -> Iterator[tuple[str, Array]]:
    """Those of the objective, the predictions and the limits that have a price, for each entry of x.

    Of a vector they are those of the limit with the least margin, or of the largest prediction.
    """
    is_priced = {name: bool(np.any(price)) for name, price in result.prices.items()}
    for name in sorted(result.sensitivities, key=lambda name: not is_priced.get(name, True)):
        title, row = name, None
        if name == "objective":
            if result.fit is not None and result.fit.comparisons:
                continue
        elif (limit := result.constraints.get(name)) and np.ndim(limit.margin):
            row = int(np.argmin(limit.margin))
            title = f"{name}[{limit.labels[row] if limit.labels else row}]"
        elif (each := result.predictions.get(name)) and np.ndim(each.value):
            row = int(np.argmax(np.abs(np.nan_to_num(each.value))))
            title = f"{name}[{each.labels[row] if each.labels else row}]"
        found = {
            v: np.asarray(own)[() if row is None else row] for v, own in result.sensitivities[name].items()
        }
        parts = (found.get(v, np.full(np.size(value), math.nan)) for v, value in result.variables.items())
        yield title, np.concatenate([np.ravel(part) for part in parts])


def _ranked(result: Result, title: str, slopes: Array) -> Chart | None:
    history = result.history
    if len(history.labels) != result.x.size:
        return None
    ranges = np.asarray(history.upper) - np.asarray(history.lower)
    sizes = np.where(result.x != 0, np.abs(result.x), np.where(np.isfinite(ranges), ranges, 1.0))
    changes = np.nan_to_num(0.01 * sizes * slopes, posinf=0.0, neginf=0.0)
    order = np.argsort(-np.abs(changes), kind="stable")[: min(np.count_nonzero(changes), _MOST_VARIABLES)]
    if not order.size:
        return None
    changes, rows = changes[order], np.arange(float(order.size))
    bars = [
        Bars(rows[kind], changes[kind].clip(max=0.0), changes[kind].clip(min=0.0), colour, label)
        for kind, colour, label in ((changes < 0, BLUE, "falls"), (changes > 0, RED, "rises"))
        if kind.any()
    ]
    return Chart(
        title=shorten(title, 40),
        x_label="change for 1% more of the variable",
        bars=bars,
        rows=[shorten(history.labels[n], 24) for n in order.tolist()],
        whole_x=False,
    )
