"""A curve as lines of text, and as a page."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._report import page, spreadsheet
from asyncdfo._report.charts.chart import BLUE, GREEN, RED, Chart, Panel, Series, dotted
from asyncdfo._report.markup import text
from asyncdfo._report.tables import Table
from asyncdfo._report.words import count, entries, number, shorten, visible
from asyncdfo.curve import Curve
from asyncdfo.result import Status

_WIDTHS = 16, 14, 11, 7
_MOST_VARIABLES = 12
_TANGENT = 0.35
"""How far a slope is drawn to either side, in gaps between values."""
_ORANGE = "#b26a00"
_SLOPES = "The limit's price: how much the objective changes if the limit rises by one unit."


def _headers(curve: Curve) -> list[str]:
    return [shorten(curve.name, _WIDTHS[0]), "objective", "slope", "calls", "status"]


def _cells(curve: Curve, place: int) -> list[str]:
    point, fun, slope = curve.points[place], curve.fun[place], curve.slopes[place]
    return [
        number(curve.values[place]),
        "" if math.isnan(fun) else number(fun),
        "" if math.isnan(slope) else number(slope, 4),
        f"{point.nfev.max(initial=0):,}",
        str(point.status).replace("_", " "),
    ]


def _aligned(cells: Sequence[str]) -> str:
    return " ".join(map(str.rjust, cells, _WIDTHS)) + f"  {cells[-1]}"


def heading(curve: Curve) -> str:
    return _aligned(_headers(curve))


def line(curve: Curve, place: int) -> str:
    return _aligned(_cells(curve, place))


def verdict(curve: Curve) -> str:
    solved = sum(point.success for point in curve.points)
    infeasible = sum(point.status is Status.INFEASIBLE for point in curve.points)
    parts = [f"Solved {solved} of {count(curve.planned, 'point')}"]
    parts += [f"{infeasible} infeasible"] * bool(infeasible)
    calls = count(max(curve.calls.values(), default=0), "call")
    return f"{', '.join(parts)}, in {calls} of the busiest block."


def causes(curve: Curve) -> Iterator[str]:
    """Why points have no answer: the first of each status, since neighbours tend to fail alike."""
    told = {Status.INTERRUPTED}
    for value, point in zip(curve.values, curve.points, strict=True):
        if not point.success and point.status not in told:
            told.add(point.status)
            yield f"At {visible(curve.name)} = {number(value)}: {point.message}"


def plain_curve(curve: Curve) -> str:
    rows = (line(curve, place) for place in range(len(curve.points)))
    return "\n".join([heading(curve), *rows, "", verdict(curve), *causes(curve)])


def write_curve_report(curve: Curve, folder: Path) -> Path:
    tone = "good" if curve.success else "warning" if any(each.success for each in curve.points) else "bad"
    why = "".join(f"<br>{text(each)}" for each in causes(curve))
    head = f'<p class="verdict {tone}"><b>{verdict(curve)}</b>{why}</p>'
    sections = {
        "Curve": page.panel_html(Panel([_objective(curve), *_prices(curve)], columns=2)),
        "Points": [page.table_html(_table(curve))],
        "Variables": page.panel_html(_variables(curve)),
    }
    return page.save(page.document(folder.resolve().name, head, sections), folder)


def _table(curve: Curve) -> Table:
    rows = [
        [*_cells(curve, place), point.folder.name if point.folder else ""]
        for place, point in enumerate(curve.points)
    ]
    return Table(
        f"Over {text(curve.name)}",
        [*_headers(curve), "run folder"],
        [True] * 4 + [False] * 2,
        rows,
        note="New calls of the busiest block. For the details of one point, run the report on that point's "
        "folder.",
        alarms={place for place, point in enumerate(curve.points) if not point.success},
    )


def _chart(curve: Curve, title: str, series: Sequence[Series], caption: str = "") -> Chart:
    return Chart(
        title=title,
        x_label=shorten(curve.name, 40),
        series=series,
        whole_x=False,
        from_zero=False,
        caption=caption,
        blank="No point meets the limits",
    )


def _objective(curve: Curve) -> Chart:
    order = np.argsort(curve.values, kind="stable")
    x, y, slopes = curve.values[order], curve.fun[order], curve.slopes[order]
    solved = np.array([curve.points[place].success for place in order], bool)
    infeasible = np.array([curve.points[place].status is Status.INFEASIBLE for place in order], bool)
    if np.isnan(y).all():
        return _chart(curve, "The best objective", ())
    floor = np.full(x.size, np.nanmin(y))
    series = [
        Series(x, y, BLUE),
        Series(*_tangents(x, y, slopes), GREEN, "line", "price, as a slope"),
        Series(x[solved], y[solved], BLUE, "dots", "solved"),
        Series(x[~solved], y[~solved], _ORANGE, "dots", "not converged"),
        Series(x[infeasible], floor[infeasible], RED, "crosses", "infeasible"),
        Series(
            x[np.isnan(y) & ~infeasible], floor[np.isnan(y) & ~infeasible], _ORANGE, "crosses", "no answer"
        ),
    ]
    return _chart(curve, "The best objective", series)


def _prices(curve: Curve) -> Iterator[Chart]:
    if np.isfinite(curve.slopes).any():
        order = np.argsort(curve.values, kind="stable")
        yield _chart(
            curve, "Its slope", dotted(Series(curve.values[order], curve.slopes[order], GREEN)), _SLOPES
        )


def _tangents(x: Array, y: Array, slopes: Array) -> tuple[Array, Array]:
    """A steep one is drawn shorter, so that it cannot flatten the curve."""
    gaps = np.diff(np.unique(x))
    with np.errstate(all="ignore"):
        height = np.nanmax(y) - np.nanmin(y) or np.inf
        reach = np.minimum(_TANGENT * gaps.min() if gaps.size else np.nan, 0.2 * height / np.abs(slopes))
    steps = np.nan_to_num(reach)[:, None] * np.array([-1.0, 1.0, 0.0])
    ends = y[:, None] + slopes[:, None] * steps * np.array([1.0, 1.0, np.nan])
    return (x[:, None] + steps).ravel(), ends.ravel()


def _variables(curve: Curve) -> Panel:
    order = np.argsort(curve.values, kind="stable").tolist()
    fun = curve.fun
    answers = [
        {} if math.isnan(fun[place]) else dict(entries(curve.points[place].variables)) for place in order
    ]
    labels = [label for label in max(answers, key=len, default={}) if label != curve.name]
    labels = [label for label in labels if not any(isinstance(each.get(label), str) for each in answers)]
    charts = []
    for label in labels[:_MOST_VARIABLES]:
        values = np.array([answer.get(label, math.nan) for answer in answers])
        charts.append(_chart(curve, shorten(label, 40), dotted(Series(curve.values[order], values, BLUE))))
    hidden = len(labels) - len(charts)
    return Panel(charts, 3, f"{count(hidden, 'more variable')} not drawn: --csv lists all." if hidden else "")


def write_curve_table(curve: Curve, path: Path) -> Path:
    answers = [dict(entries(point.variables)) for point in curve.points]
    labels = list(dict.fromkeys(label for answer in answers for label in answer))
    rows: list[list[object]] = [
        [value, str(point.status), fun, slope, int(point.nfev.max(initial=0)), *map(answer.get, labels)]
        for value, point, fun, slope, answer in zip(
            curve.values.tolist(),
            curve.points,
            curve.fun.tolist(),
            curve.slopes.tolist(),
            answers,
            strict=True,
        )
    ]
    columns = ["value", "status", "objective", "slope", "calls"]
    header = [*columns, *spreadsheet.apart(labels, columns, "variable")]
    spreadsheet.write(path, header, rows, header)
    return path
