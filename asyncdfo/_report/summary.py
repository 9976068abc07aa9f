"""What is said of a result or of one point, for the terminal, the notebook and the page alike."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias, assert_never

from asyncdfo._base.figures import rounded_up
from asyncdfo._report import fit_tables, limits, tables
from asyncdfo._report.words import count, entries, number
from asyncdfo.evaluation import Evaluation
from asyncdfo.result import Result, Status

Tone: TypeAlias = Literal["good", "warning", "bad"]

BRIEF = 20
"""The rows of a table in a terminal or a notebook."""
_NOTICES = 5


class Verdict(NamedTuple):
    lead: str
    """A few words to stand out."""
    rest: str
    tone: Tone


@dataclass(frozen=True)
class Summary:
    verdict: Verdict
    objective_name: str
    objective: str
    remark: str
    """The rest of the objective's line."""
    notices: Sequence[str]
    tables: Sequence[tables.Table]
    """Those that have anything to say."""
    accuracy: str = ""
    """After a success, the most that is left to gain."""

    @property
    def within(self) -> str:
        """What follows the objective in a sentence."""
        return self.accuracy and f" to within {self.accuracy}"


def summarize(shown: Result | Evaluation, *, rows: int = BRIEF, details: bool = False) -> Summary:
    return _of_point(shown, rows) if isinstance(shown, Evaluation) else _of_result(shown, rows, details)


def _of_result(result: Result, rows: int, details: bool) -> Summary:
    history, broken, found = result.history, limits.broken_names(result), limits.ranked(result)
    remark = f", after {_effort(result)}."
    if not result.is_consistent:
        remark += " Its links disagree, so no real system behaves like this."
    elif found and not broken and not math.isnan(result.fun):
        remark += f" It meets {limits.all_met(len(found))}."
    bounds = dict(zip(history.labels, zip(history.lower, history.upper, strict=True), strict=True))
    fit, labels = result.fit, [label for label, _ in entries(result.variables)] if result.fit else []
    errors = fit_tables.errors(fit, labels)
    noise = {
        name: level for name, level in result.noise.items() if "cost" not in result.roughness.get(name, ())
    }
    made = [
        tables.variables(result.variables, bounds, result.active_bounds, rows, errors, fit_tables.basis(fit)),
        fit_tables.predictions(result.predictions, rows),
        fit_tables.correlations(fit, labels, rows),
        fit_tables.measurements(fit, rows),
        tables.limits(found, rows, rough=not result.success),
        tables.links(result.links, rows),
        tables.optima(result, rows // 2),
        tables.outputs(tables.unlinked(fit_tables.unobserved(result.outputs, fit), result.links), rows),
        tables.blocks(result, noise, history.maximize, rows),
        tables.roughness(result.roughness, rows),
        *([tables.method(result)] if details else []),
    ]
    return Summary(
        _verdict(result, len(broken)),
        _objective_name(history.maximize) + (" with limits broken" if broken else ""),
        number(result.fun, 10),
        remark + (" No point that meets the limits has been found." if broken else ""),
        _first_notices(history.notices, "history.notices"),
        [table for table in made if table.rows],
        rounded_up(result.accuracy) if math.isfinite(result.accuracy) else "",
    )


def _lead(status: Status) -> tuple[str, Tone]:
    match status:
        case Status.CONVERGED | Status.NOISE_FLOOR:
            return "Converged", "good"
        case Status.MAX_EVALS:
            return "Out of calls", "warning"
        case Status.MAX_TIME:
            return "Out of time", "warning"
        case Status.STALLED | Status.STOPPED | Status.INTERRUPTED | Status.UNFINISHED:
            return status.capitalize(), "warning"
        case Status.INFEASIBLE | Status.UNBOUNDED | Status.FAILED:
            return status.capitalize(), "bad"
        case _:
            assert_never(status)


def _verdict(result: Result, broken: int) -> Verdict:
    """The message goes on from the lead, without repeating it."""
    lead, tone = _lead(result.status)
    said = re.match(f"{lead}|The run was {lead.lower()}", result.message)
    lead, rest = (said[0], result.message[said.end() :]) if said else (lead, f". {result.message}")
    if broken:
        breaks = f"the point breaks {count(broken, 'limit')}."
        message = rest[1:] if rest.startswith(".") else f" {result.message}"
        return Verdict(f"{lead}: {breaks}", message, "bad")
    return Verdict(lead, rest, tone) if said else Verdict(f"{lead}.", rest[1:], tone)


def _of_point(point: Evaluation, rows: int) -> Summary:
    made = [
        tables.variables(point.variables, {}, {}, rows),
        tables.limits(limits.standings(point.constraints, {}, {}), rows),
        tables.links(point.links, rows),
        fit_tables.predictions(point.predictions, rows),
        fit_tables.measurements(point.fit, rows),
        tables.outputs(tables.unlinked(fit_tables.unobserved(point.outputs, point.fit), point.links), rows),
        tables.blocks(point, {}, point.maximize, rows),
    ]
    return Summary(
        point_verdict(point),
        _objective_name(point.maximize),
        number(point.fun, 10),
        f", from {count(sum(point.calls.values()), 'call')}.",
        _first_notices(point.notices, "notices"),
        [table for table in made if table.rows],
    )


def point_verdict(point: Evaluation) -> Verdict:
    if silent := len(point.calls) - len(point.outputs):
        return Verdict(f"Failed: {count(silent, 'block')} gave no value.", "", "bad")
    total = len(point.constraints)
    if broken := sum(not limit.met for limit in point.constraints.values()):
        return Verdict(f"The point breaks {broken:,} of {count(total, 'limit')}.", "", "bad")
    if math.isnan(point.fun):
        return Verdict("Failed: the objective has no value at this point.", "", "bad")
    return Verdict(f"The point meets {limits.all_met(total)}." if total else "Evaluated.", "", "good")


def _first_notices(texts: Sequence[str], field: str) -> list[str]:
    """Without a display, the result is the only place where a user sees them."""
    more = [f"... and {len(texts) - _NOTICES:,} more in {field}."] if len(texts) > _NOTICES else []
    return [*texts[:_NOTICES], *more]


def _objective_name(maximize: bool) -> str:
    return "Objective (maximized)" if maximize else "Objective"


def _effort(result: Result) -> str:
    busiest, total = int(result.nfev.max(initial=0)), int(result.nfev.sum())
    if len(result.nfev) == 1:
        return count(total, "call")
    return f"{count(busiest, 'call')} of the busiest block ({total:,} in all)"
