"""A result as tables of text, for the terminal, the notebook and the page alike."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from asyncdfo._base.checks import listed
from asyncdfo._base.figures import rounded_up
from asyncdfo._base.types import Values
from asyncdfo._report.limits import Standing, foremost_entries
from asyncdfo._report.words import entries, number, visible
from asyncdfo.evaluation import Evaluation
from asyncdfo.result import UNDETERMINED, Link, Result

_Item = TypeVar("_Item")
_SHOWN_ENTRIES = 3
"""Of a link."""


@dataclass(frozen=True)
class Table:
    """Cells are text with no control characters. Whoever shows them escapes its own markup."""

    title: str
    headers: Sequence[str]
    numeric: Sequence[bool]
    rows: Sequence[Sequence[str]]
    note: str = ""
    alarms: Collection[int] = ()
    """The rows that must stand out."""


def table(title: str, headers: Sequence[str], rows: Sequence[Sequence[str]], note: str = "") -> Table:
    """Leave out the columns that are blank. A header that starts with ">" marks a column of numbers."""
    kept = [column for column in range(len(headers)) if any(row[column] for row in rows)]
    return Table(
        title,
        [headers[column].removeprefix(">") for column in kept],
        [headers[column].startswith(">") for column in kept],
        [[visible(row[column]) for column in kept] for row in rows],
        note,
    )


def foremost(items: Sequence[_Item], limit: int, weight: Callable[[_Item], Any]) -> list[_Item]:
    """At most `limit` items, the weightiest, in their own order."""
    weights = [weight(item) for item in items]
    chosen = sorted(range(len(items)), key=weights.__getitem__, reverse=True)[:limit]
    return [items[index] for index in sorted(chosen)]


def variables(
    point: Values,
    bounds: Mapping[str, tuple[float, float]],
    active: Mapping[str, str],
    limit: int,
    errors: Mapping[str, float | str] = {},
    basis: str = "",
) -> Table:
    """`errors` has each variable's standard error or why it has none, and `basis` what those rest on."""
    values = list(entries(point))
    # Keep room for ordinary variables, however many sit on a bound.
    doubts = [label for label, error in errors.items() if error == UNDETERMINED]
    marked = set([*active, *doubts][: limit // 2])
    rows = []
    for label, value in foremost(values, limit, lambda entry: entry[0] in marked):
        ends = bounds.get(label, (-math.inf, math.inf))
        side = active.get(label)
        remark = "fixed" if ends[0] == ends[1] else f"at its {side} bound" if side else ""
        error = errors.get(label, "")
        remark, error = (remark or error, "") if isinstance(error, str) else (remark, number(error, 3))
        rows.append(
            [
                label,
                number(value),
                error,
                *(number(end) if math.isfinite(end) and not isinstance(value, str) else "" for end in ends),
                remark,
            ]
        )
    note = _rest(len(values), limit, "variables")
    if note and active:
        note += f" On a bound: {len(active):,}."
    if note and doubts:
        note += f" Not determined by the data: {len(doubts):,}."
    headers = ["Variable", ">Value", ">Std. error", ">Lower", ">Upper", ""]
    return table("Variables", headers, rows, "\n".join(filter(None, (note, basis))))


def optima(result: Result, limit: int) -> Table:
    """Each by the variables in which it differs from the answer."""
    answer, rows = dict(entries(result.variables)), []
    for each in result.optima[:limit] if len(result.optima) > 1 else ():
        shown = {label: number(value, 4) for label, value in entries(each.variables)}
        others = [f"{label} = {text}" for label, text in shown.items() if text != number(answer[label], 4)]
        rows.append([number(each.fun), listed(others, 4) if others else "the answer"])
    return table(
        "Local optima", [">Local optimum", "Where"], rows, _rest(len(result.optima), limit, "optima")
    )


def limits(found: Sequence[Standing], limit: int, *, rough: bool = False) -> Table:
    shown = list(foremost_entries(found, limit))
    rows = [
        [
            entry.label,
            entry.state,
            "" if math.isnan(entry.lower) else number(entry.value, 6),
            entry.sides(6),
            "" if math.isnan(entry.margin) else number(entry.margin, 3),
            number(gain, 3) if gain else "",
            number(entry.price, 5) if entry.is_priced else "",
        ]
        for entry, gain in shown
    ]
    notes = [_rest(sum(len(each.entries) for each in found), limit, "constraints")]
    if any(gain for _, gain in shown):
        whole = ", in all its entries" if any(each.gain and len(each.entries) > 1 for each in found) else ""
        notes.append(f"Gain: how much the objective improves if the limit is relaxed by 1%{whole}.")
    if any(entry.is_priced for entry, _ in shown):
        notes.append("Price: how much the objective changes if the right-hand side rises by one unit.")
        notes.append("The run has not converged, so these estimates can be far off." * rough)
    headers = ["Limit", "State", ">Value", ">Must be", ">Margin", ">Gain", ">Price"]
    alarms = {place for place, (entry, _) in enumerate(shown) if entry.broken}
    return replace(table("Limits", headers, rows, "\n".join(filter(None, notes))), alarms=alarms)


def links(given: Mapping[str, Link], limit: int) -> Table:
    shown = foremost(list(given), limit, lambda label: not given[label].agrees)
    rows = []
    for label in shown:
        link = given[label]
        values = [] if link.value is None else np.ravel(link.value).tolist()
        value = ", ".join(number(each, 7 if len(values) == 1 else 4) for each in values[:_SHOWN_ENTRIES])
        value = f"{len(values):,} numbers" if len(values) > _SHOWN_ENTRIES else value or "a file"
        rows.append([label, link.source, value, "" if link.agrees else number(link.mismatch, 3)])
    made = table("Links", ["Link", "From", ">Value", ">Off by"], rows, _rest(len(given), limit, "links"))
    return replace(made, alarms={place for place, label in enumerate(shown) if not given[label].agrees})


def unlinked(given: Mapping[str, Values], links: Mapping[str, Link]) -> Mapping[str, Values]:
    """Without the long vectors that links take whole, which would crowd out all other outputs."""
    streams = {
        (source, link.source.rpartition(".")[2])
        for link in links.values()
        for source in link.sources
        if link.value is not None and np.size(link.value) > _SHOWN_ENTRIES
    }
    return {
        block: {name: value for name, value in named.items() if (block, name) not in streams}
        for block, named in given.items()
    }


def outputs(given: Mapping[str, Values], limit: int) -> Table:
    values = [
        (f"{block}.{label}", value)
        for block, named in given.items()
        for label, value in entries(named)
        if label != "cost"
    ]
    rows = [[label, number(value)] for label, value in values[:limit]]
    return table("Outputs", ["Output", ">Value"], rows, _rest(len(values), limit, "outputs"))


def blocks(result: Result | Evaluation, noises: Mapping[str, float], maximize: bool, limit: int) -> Table:
    failures, rows = result.failures, []
    for name in foremost(list(result.calls), limit, lambda at: (failures.get(at, 0), result.calls[at])):
        cost, noise = result.outputs.get(name, {}).get("cost"), noises.get(name)
        rows.append(
            [
                name,
                "" if cost is None else number(float(np.sum(cost))),
                f"{result.calls[name]:,}",
                f"{failures[name]:,}" if failures.get(name) else "",
                number(noise, 2) if noise else "",
            ]
        )
    share = ">Profit" if maximize else ">Cost"
    headers = ["Block", share, ">Calls", ">Failed", ">Noise"]
    return table("Blocks", headers, rows, _rest(len(result.calls), limit, "calls"))


def roughness(levels: Mapping[str, Mapping[str, float]], limit: int) -> Table:
    rows = [
        [f"{block}.{name}", f"±{rounded_up(level)}"]
        for block, own in levels.items()
        for name, level in own.items()
    ]
    meaning = "Roughness: the standard deviation of an output about its trend, in its own units."
    note = "\n".join(filter(None, (_rest(len(rows), limit, "roughness"), meaning)))
    return table("Roughness", ["Rough output", ">Roughness"], rows[:limit], note)


def method(result: Result) -> Table:
    """The method's own quantities at its last step."""
    steps, rows = result.history.iterates, []
    if len(steps["kind"]):
        rows = [
            ["outer iterations", f"{steps['outer'][-1]:,}", ""],
            ["sweeps and joint steps", f"{result.nit:,}", ""],
            ["Lagrangian", number(steps["lagrangian"][-1], 10), ""],
        ]
        for name in ("blocks", "consensus", "coupling", "slack"):
            figures = (number(steps[f"{name}_{part}"][-1], 2) for part in ("residual", "tolerance"))
            rows.append([f"{name} residual", *figures])
    return table("At the last step", ["Method", ">Value", ">Tolerance"], rows)


def _rest(total: int, limit: int, field: str) -> str:
    return f"Showing {limit:,} of {total:,}. For all, use --json or result.{field}." if total > limit else ""
