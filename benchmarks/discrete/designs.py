"""The calls until a design's best known value is reached, against NOMAD from the same starts."""

import math
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

import asyncdfo
from benchmarks.discrete.engineering import DESIGNS, Between, Design
from benchmarks.discrete.nomad import run_nomad
from benchmarks.findings import Findings, Table, at_most
from benchmarks.standalone import progress

BUDGET = 2000
PATIENCE = 300
"""NOMAD is cut off at this or at twice our median, since it takes minutes for a thousand calls."""
WITHIN, FEASIBLE = 1e-4, 1e-6
STARTS = (0.45, 0.2, 0.8)
"""As shares of each variable's range."""


def has_arrived(design: Design, values: Sequence[float]) -> bool:
    return values[0] <= design.best * (1 + WITHIN) and max(values[1:]) <= FEASIBLE


def _calls(design: Design, calls: Sequence[Sequence[float]]) -> float:
    return next((number for number, values in enumerate(calls, 1) if has_arrived(design, values)), math.inf)


def ours(design: Design, share: float) -> float:
    variables = {
        f"x{number}": asyncdfo.Variable(
            each.lower + share * (each.upper - each.lower), each.lower, each.upper
        )
        if isinstance(each, Between)
        else asyncdfo.Variable(each[round(share * (len(each) - 1))], values=list(each))
        for number, each in enumerate(design.domains)
    }
    calls: list[Sequence[float]] = []

    def simulate(**x: float) -> dict[str, Any]:
        calls.append(values := design.function(*x.values()))
        return {"cost": values[0], "limits": np.array(values[1:])}

    def stop(iterate: object) -> None:
        if _calls(design, calls) < math.inf:
            raise StopIteration

    block = asyncdfo.Block(simulate, inputs=list(variables))
    problem = asyncdfo.Problem(variables, {"design": block}, {"limits": "design.limits <= 0"})
    asyncdfo.solve(problem, search="global", max_evals=BUDGET, callback=stop)
    return _calls(design, calls)


def nomad(design: Design, share: float, budget: int) -> float:
    """It gets a listed value as an integer, its place in the list."""
    whole = np.array([not isinstance(each, Between) for each in design.domains])
    lower, upper = np.array(
        [
            (each.lower, each.upper) if isinstance(each, Between) else (0, len(each) - 1)
            for each in design.domains
        ]
    ).T

    def function(x: Any) -> Sequence[float]:
        pairs = zip(design.domains, x, strict=True)
        return design.function(
            *(value if isinstance(each, Between) else each[round(value)] for each, value in pairs)
        )

    start = np.where(whole, np.round(share * upper), lower + share * (upper - lower))
    return _calls(
        design, run_nomad(function, start, lower, upper, whole, budget, lambda v: has_arrived(design, v))
    )


def _cell(calls: Sequence[float], budget: int) -> str:
    return ", ".join(f"{each:,}" if each < math.inf else f"> {budget:,}" for each in calls)


def designs(quick: bool) -> Findings:
    rows, targets = [], []
    for design in DESIGNS[2:4] if quick else DESIGNS:
        progress(design.name)
        own = [ours(design, share) for share in STARTS]
        budget = max(PATIENCE, 2 * int(min(median(own), BUDGET)))
        theirs = [nomad(design, share, budget) for share in STARTS]
        # A run of NOMAD's that never arrives counts as if it had been about to.
        ratio = median(own) / min(median(theirs), budget)
        rows.append(
            (
                design.name,
                _cell(own, BUDGET),
                _cell(theirs, budget),
                f"{'< ' * (median(theirs) > budget)}{ratio:.2f}",
            )
        )
        targets.append(at_most(f"calls over NOMAD's, {design.name}", ratio, 0.5))
    table = Table(("design", "asyncdfo", "NOMAD", "ratio of the medians"), rows)
    return Findings([table], targets, {row[0]: row[1:] for row in rows})
