"""Charts of the iterates: the objective, the method's measures, and the variables' paths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._report.charts.chart import (
    BLUE,
    FAINT,
    GREEN,
    GREY,
    Chart,
    Panel,
    Series,
    blue_to_red,
    dotted,
    line,
)
from asyncdfo._report.limits import broken_names
from asyncdfo._report.words import count, shorten
from asyncdfo.history import History
from asyncdfo.result import Result

_CALLS = "calls of the busiest block"
_MOST_PATHS = 12
_MOST_SHADES = 40
_DECADES = 100
"""An objective that ranges over this factor would look flat after its first steps on a linear axis."""
_RESIDUALS = {
    "blocks": ("Block residual", "How far each block is from its own optimum, with the other blocks fixed."),
    "consensus": ("Consensus residual", "How much the shared values still change from step to step."),
    "coupling": (
        "Coupling residual",
        "How far the blocks' copies are from the shared values, after allowing for the slack.",
    ),
    "slack": (
        "Slack",
        "The disagreement between blocks that is still allowed. It must fall to zero by the end.",
    ),
}


def objective(result: Result) -> Panel:
    steps, broken = result.history.iterates, bool(broken_names(result))
    calls, values = steps["calls"], steps["best_objective"]
    end = line(np.array([result.nfev.max(initial=0)]), np.array([result.fun]), GREEN)
    caption = "The best so far." if not result.prices else "The best so far that meets the limits."
    if broken:
        values, end, caption = np.full(len(calls), np.nan), replace(end, y=np.array([np.nan])), ""
    elif not np.isfinite(values).any():
        # The run folder does not hold the best, or only the very last calls met the limits.
        values, caption = steps["objective"], "At each step, whether or not it met the limits."
    met = np.isfinite(values)
    if met.any() and not met[0]:
        first = "The first such point whose links agree came" if result.links else "They were first met"
        caption += f" {first} after {count(int(calls[met][0]), 'call')}."
    low, high = values[met].min(initial=np.inf), values[met].max(initial=-np.inf)
    log = bool(low > 0 and result.fun > 0 and high / _DECADES > low)
    blank = "No point has met the limits" if broken else None
    return Panel(
        [
            Chart(
                title="Objective",
                x_label=_CALLS,
                y_label="higher is better" if result.history.maximize else "lower is better",
                log=log,
                series=[
                    *dotted(line(calls, values, BLUE, log=log)),
                    replace(end, style="dots", label="reported point"),
                ],
                caption=caption,
                blank=blank or Chart.blank,
            ),
            Chart(
                title="Distance from the reported objective",
                x_label=_CALLS,
                log=True,
                series=dotted(line(calls, np.abs(values - result.fun), BLUE, log=True)),
                caption=""
                if broken
                else "How much the later calls improved the objective. Each factor of ten is one more digit.",
                blank=blank or "The objective has not changed",
            ),
        ],
        columns=2,
    )


def convergence(result: Result) -> Panel:
    steps = result.history.iterates
    never = "falls" if result.history.maximize else "rises"
    charts = [
        Chart(
            title="Lagrangian",
            x_label="step",
            series=_by_outer(steps["outer"], steps["lagrangian"], log=False, legend=True),
            caption="The objective plus a penalty for disagreement between blocks. Within an outer iteration "
            f"it never {never}.",
        )
    ]
    for name, (title, caption) in _RESIDUALS.items():
        limit = line(np.arange(len(steps["kind"])), steps[f"{name}_tolerance"], GREY, log=True)
        series = [replace(limit, style="dashed", label="tolerance")]
        # Only a sweep measures the three residuals. Other steps repeat the last ones.
        measured = (steps["kind"] == "sweep") | (name == "slack")
        series += _by_outer(steps["outer"], np.where(measured, steps[f"{name}_residual"], np.nan))
        charts.append(
            Chart(
                title=title,
                x_label="step",
                log=True,
                series=series,
                caption=caption,
                blank="No value above zero",
            )
        )
    charts.append(
        Chart(
            title="Resolution",
            x_label="step",
            log=True,
            series=_by_outer(steps["outer"], steps["radius_tolerance"]),
            caption="How finely each block searches, as a fraction of each variable's scale.",
        )
    )
    return Panel(charts, columns=3)


def _by_outer(outer: Indices, values: Array, *, log: bool = True, legend: bool = False) -> list[Series]:
    """A line for each outer iteration, over a faint one that joins them. It skips steps with no value."""
    ranks = np.cumsum(np.diff(outer, prepend=outer[:1]) != 0)
    last = int(ranks.max(initial=0))
    shades = ranks * min(last, _MOST_SHADES) // max(last, 1)
    steps = np.flatnonzero(values > 0 if log else np.isfinite(values))
    series = [line(steps, values[steps], FAINT, log=log)]
    for shade in np.unique(shades[steps]).tolist():
        part = steps[shades[steps] == shade]
        colour = blue_to_red(shade / max(shades[-1], 1))
        piece = line(part, values[part], colour, log=log, most=2 + 800 * len(part) // len(steps))
        if legend and shade in (0, shades[-1]):
            piece = replace(piece, label=f"outer {last + 1 if shade else 1}")
        series += dotted(piece, among=len(steps))
    return series


def variables(result: Result, names: Sequence[str] | None = None) -> Panel:
    history, note = result.history, ""
    calls, x = history.iterates["calls"], history.x
    if len(x) and x.shape[1] == result.x.size:
        calls, x = np.append(calls, result.nfev.max()), np.vstack([x, result.x])
    if names is not None:
        chosen = [column for name in names for column in _columns(history, name)]
    else:
        chosen = np.flatnonzero(history.lower < history.upper).tolist()
    if len(chosen) > _MOST_PATHS:
        note = f"The {_MOST_PATHS} variables that moved most, of {len(chosen):,}."
        travel = _travel(history, x)
        chosen = sorted(sorted(chosen, key=lambda column: -travel[column])[:_MOST_PATHS])
    charts = [_path(history, column, calls, x[:, column]) for column in chosen]
    return Panel(charts, columns=2 if len(charts) in (1, 2, 4) else 3, note=note)


def _columns(history: History, name: str) -> list[int]:
    found = [at for at, label in enumerate(history.labels) if label == name or label.startswith(f"{name}[")]
    if not found:
        raise ValueError(f"There is no variable {name!r}. {suggest(name, history.labels)}")
    return found


def _as_searched(values: Array, log: Mask) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0), out=values.astype(float), where=log)


def _travel(history: History, x: Array) -> Array:
    """How far each variable ranged, as a share of the room between its bounds or else of its own size."""
    if not len(x):
        return np.zeros(x.shape[1])
    x, room = _as_searched(x, history.log), _as_searched(history.upper, history.log)
    room -= _as_searched(history.lower, history.log)
    size = np.where(np.isfinite(room), room, np.abs(x).max(axis=0))
    return np.asarray(np.ptp(x, axis=0) / np.where(size > 0, size, 1))


def _path(history: History, column: int, calls: Array, values: Array) -> Chart:
    log = history.log[column]
    series, along = dotted(line(calls, values, BLUE, log=log)), _as_searched(values, log)
    for side, bound in (("lower", history.lower[column]), ("upper", history.upper[column])):
        # A distant bound would flatten the path.
        if len(values) and np.abs(along - _as_searched(np.array(bound), log)).min() <= np.ptp(along) / 2:
            ends = np.array([calls[0], calls[-1]], dtype=float)
            series.insert(0, Series(ends, np.full(2, bound), GREY, "dashed", f"{side} bound"))
    return Chart(title=shorten(history.labels[column], 36), x_label=_CALLS, series=series, log=bool(log))
