"""Runs asyncdfo on small problems that are made rough, and scores it beside the peers' recorded runs."""

import csv
import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import Bounds

import asyncdfo
from benchmarks.cutest.problem import COST
from benchmarks.cutest.roughened import KINDS, RoughSimulator
from benchmarks.cutest.table import Known
from benchmarks.findings import Findings, Table, Target, at_least, at_most, figure
from benchmarks.standalone import progress

BUDGETS = (10, 25, 60)
"""Calls, for each variable and one more."""
LEVELS = (1e-1, 1e-2, 1e-3)
"""Shares of the gap between the start's cost and the best."""
MIN_SCORE = 0.72
MAX_ACCURACY = 0.5
"""Of that gap. A success with a larger `accuracy` is empty."""


@dataclass(frozen=True)
class Run:
    solver: str
    problem: str
    kind: str
    left: Sequence[float]
    """At each budget, the share of the gap that the best call within the limits leaves."""
    status: str = ""
    is_empty_success: bool = False


def recorded_runs() -> list[Run]:
    with Path(__file__).with_name("rough_peers.csv").open(encoding="utf-8", newline="") as file:
        _, *rows = csv.reader(file)
    return [Run(solver, problem, kind, list(map(float, left))) for solver, problem, kind, *left in rows]


def run(known: Known, kind: str) -> Run:
    simulator = RoughSimulator(known, kind)
    problem, rows = simulator.problem, range(len(simulator.limits))
    budgets = [each * (problem.size + 1) for each in BUDGETS]
    with warnings.catch_warnings(action="ignore"):
        result = asyncdfo.minimize(
            [(simulator, range(problem.size))],
            problem.x0,
            bounds=Bounds(problem.lower, problem.upper),
            constraints=[asyncdfo.OutputConstraint({(0, f"c{row}"): 1}, -np.inf, 0) for row in rows],
            max_evals=budgets[-1],
        )
    gap = abs(problem.total(problem.x0)[COST] - known.best)
    bests = (min(simulator.costs[:budget], default=math.inf) for budget in budgets)
    # To three digits, as the peers' runs are recorded.
    left = [float(f"{(best - known.best) / gap:.3g}") for best in bests]
    is_empty = bool(result.success and result.accuracy > MAX_ACCURACY * gap)
    return Run("asyncdfo", known.name, kind, left, str(result.status), is_empty)


def score(lefts: Iterable[float]) -> float:
    """The share of the levels that have been reached."""
    return float(np.mean([left <= level for left in lefts for level in LEVELS]))


def scores(runs: Sequence[Run]) -> dict[str, float]:
    """Of one solver: in all, in each kind, and at each budget."""
    return {
        "all": score(left for each in runs for left in each.left),
        **{kind: score(left for each in runs if each.kind == kind for left in each.left) for kind in KINDS},
        **{f"{size}(n + 1)": score(each.left[at] for each in runs) for at, size in enumerate(BUDGETS)},
    }


def rough_section(problems: Sequence[Known]) -> Findings:
    """On those of the problems for which the peers' runs are recorded."""
    recorded, ours = recorded_runs(), []
    for known in problems:
        if any(each.problem == known.name for each in recorded):
            progress(known.name)
            ours += [run(known, kind) for kind in KINDS]
    return judged(ours, recorded) if ours else Findings([], [], {})


def judged(ours: Sequence[Run], recorded: Sequence[Run]) -> Findings:
    names, own = {each.problem for each in ours}, scores(ours)
    peers = {
        solver: scores([each for each in recorded if each.solver == solver and each.problem in names])
        for solver in dict.fromkeys(each.solver for each in recorded)
    }
    empty = sum(each.is_empty_success for each in ours)
    targets = [
        at_least("cutest rough: score", own["all"], MIN_SCORE, ".3f"),
        at_most("cutest rough: empty successes", empty, 0, "d"),
    ]
    for part in list(own)[1:]:
        best = max(each[part] for each in peers.values())
        targets.append(Target(f"cutest rough: {part}", f"> {best:.3f}", f"{own[part]:.3f}", own[part] > best))
    by_solver = {"asyncdfo": own, **peers}
    cells = {solver: list(map(figure, parts.values())) for solver, parts in by_solver.items()}
    rows = [
        [f"{each.problem} {each.kind}", each.status + ", empty" * each.is_empty_success]
        + [figure(left, ".3g") for left in each.left]
        for each in ours
    ]
    tables = [
        Table(["problem", "status", *(f"left at {size}(n + 1)" for size in BUDGETS)], rows),
        Table(["score", *own], [[solver, *row] for solver, row in cells.items()]),
    ]
    figures = {
        f"rough: {solver}": [*row, "" if solver in peers else str(empty)] for solver, row in cells.items()
    }
    return Findings(tables, targets, figures)
