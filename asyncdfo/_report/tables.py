"""A result as tables of text, for the terminal, the notebook and the page alike."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from asyncdfo._report.words import count, entries, number, visible
from asyncdfo.result import Result, Status

Tone: TypeAlias = Literal["good", "warning", "bad"]
_Item = TypeVar("_Item")

BRIEF = 20
"""The rows of a table in a terminal or a notebook."""
_NOTICES = 5

_VERDICTS: dict[Status, tuple[str, Tone]] = {
    Status.CONVERGED: ("Converged", "good"),
    Status.NOISE_FLOOR: ("Converged", "good"),
    Status.MAX_EVALS: ("Out of calls", "warning"),
    Status.STALLED: ("Stalled", "warning"),
    Status.STOPPED: ("Stopped", "warning"),
    Status.INTERRUPTED: ("Interrupted", "warning"),
    Status.UNFINISHED: ("Unfinished", "warning"),
    Status.INFEASIBLE: ("Infeasible", "bad"),
    Status.UNBOUNDED: ("Unbounded", "bad"),
    Status.FAILED: ("Failed", "bad"),
}


@dataclass(frozen=True)
class Table:
    """Cells are text with no control characters. Whoever shows them escapes its own markup."""

    title: str
    headers: Sequence[str]
    numeric: Sequence[bool]
    rows: Sequence[Sequence[str]]
    note: str = ""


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


def notices(result: Result) -> list[str]:
    """Without a display, the result is the only place where a user sees them."""
    texts = result.history.notices
    more = [f"... and {len(texts) - _NOTICES:,} more in history.notices."] if len(texts) > _NOTICES else []
    return [*texts[:_NOTICES], *more]


def foremost(items: Sequence[_Item], limit: int, weight: Callable[[_Item], Any]) -> list[_Item]:
    """At most `limit` items, the weightiest, in their own order."""
    weights = [weight(item) for item in items]
    chosen = sorted(range(len(items)), key=weights.__getitem__, reverse=True)[:limit]
    return [items[index] for index in sorted(chosen)]


def verdict(result: Result) -> tuple[str, str, Tone]:
    """A word or two to stand out, and the message that goes on from them without repeating them."""
    lead, tone = _VERDICTS[result.status]
    if said := re.match(f"{lead}|The run was {lead.lower()}", result.message):
        return said[0], result.message[said.end() :], tone
    return f"{lead}.", f" {result.message}", tone


def objective_name(result: Result) -> str:
    return "Objective (maximized)" if result.history.maximize else "Objective"


def effort(result: Result) -> str:
    busiest, total = int(result.nfev.max(initial=0)), int(result.nfev.sum())
    if len(result.nfev) == 1:
        return count(total, "call")
    return f"{count(busiest, 'call')} of the busiest block ({total:,} in all)"


def summary(result: Result, limit: int, *, details: bool = False) -> list[Table]:
    """The tables that have anything to say, each of at most `limit` rows."""
    parts = (variables, constraints, outputs, blocks)
    made = [*(part(result, limit) for part in parts), *([method(result)] if details else [])]
    return [each for each in made if each.rows]


def variables(result: Result, limit: int) -> Table:
    history, values = result.history, list(entries(result.variables))
    bounds = dict(zip(history.labels, zip(history.lower, history.upper, strict=True), strict=True))
    # Keep room for ordinary variables, however many sit on a bound.
    marked = set(list(result.active_bounds)[: limit // 2])
    rows = []
    for label, value in foremost(values, limit, lambda entry: entry[0] in marked):
        ends = bounds.get(label, (-math.inf, math.inf))
        side = result.active_bounds.get(label)
        remark = "fixed" if ends[0] == ends[1] else f"at its {side} bound" if side else ""
        rows.append(
            [label, number(value), *(number(end) if math.isfinite(end) else "" for end in ends), remark]
        )
    note = _rest(len(values), limit, "variables")
    if note and result.active_bounds:
        note += f" On a bound: {len(result.active_bounds):,}."
    return table("Variables", ["Variable", ">Value", ">Lower", ">Upper", ""], rows, note)


def has_prices(result: Result) -> bool:
    """Where there is no best objective, the multipliers only grow with the penalty."""
    return result.status not in (Status.INFEASIBLE, Status.UNBOUNDED)


def constraints(result: Result, limit: int) -> Table:
    prices, violations = dict(entries(result.prices)), dict(entries(result.violations))
    labels, priced = list(prices | violations), has_prices(result)
    rows = []
    for label in foremost(labels, limit, lambda at: (abs(violations.get(at, 0)), abs(prices.get(at, 0)))):
        price, violation = prices.get(label, math.nan), violations.get(label)
        remark = f"violated by {number(abs(violation), 3)}" if violation else ""
        rows.append([label, number(price, 5) if priced else "", remark])
    meaning = "A price is the change of the best objective for one more unit on the right-hand side."
    note = f"{_rest(len(labels), limit, 'prices')} {meaning if priced else ''}".strip()
    return table("Constraints", ["Constraint", ">Price", ""], rows, note)


def outputs(result: Result, limit: int) -> Table:
    values = [
        (f"{block}.{label}", value)
        for block, named in result.outputs.items()
        for label, value in entries(named)
        if label != "cost"
    ]
    rows = [[label, number(value)] for label, value in values[:limit]]
    return table("Outputs", ["Output", ">Value"], rows, _rest(len(values), limit, "outputs"))


def blocks(result: Result, limit: int) -> Table:
    failures, rows = result.failures, []
    for name in foremost(list(result.calls), limit, lambda at: (failures.get(at, 0), result.calls[at])):
        cost, noise = result.outputs.get(name, {}).get("cost"), result.noise.get(name)
        rows.append(
            [
                name,
                "" if cost is None else number(float(np.sum(cost))),
                f"{result.calls[name]:,}",
                f"{failures[name]:,}" if failures.get(name) else "",
                number(noise, 2) if noise else "",
            ]
        )
    share = ">Profit" if result.history.maximize else ">Cost"
    headers = ["Block", share, ">Calls", ">Failed", ">Noise"]
    return table("Blocks", headers, rows, _rest(len(result.calls), limit, "calls"))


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
