"""The global search beside the local one, on COCO's 24 functions of five variables. Needs coco-experiment."""

from typing import Literal

import numpy as np
from scipy.optimize import Bounds

import asyncdfo
from benchmarks.discrete.coco import INSTANCE
from benchmarks.findings import Findings, Table, at_most, geometric_mean
from benchmarks.standalone import progress

BUDGETS, FUNCTIONS, SIZE = (50, 150, 300), range(1, 25), 5
SEARCHES: tuple[Literal["global", "local"], ...] = ("global", "local")
LEAST_GAP = 1e-8
"""COCO's last target. A smaller gap counts as this, or it would sway a geometric mean."""


def gap(number: int, budget: int, search: Literal["global", "local"]) -> float:
    """How far above its global minimum a run on this function ends."""
    import cocoex

    function = cocoex.BareProblem("bbob", number, SIZE, INSTANCE)
    found = asyncdfo.minimize(
        [(lambda x: function(x) - function.best_value(), range(SIZE))],
        np.full(SIZE, -0.5),
        bounds=Bounds(np.full(SIZE, -5.0), np.full(SIZE, 5.0)),
        max_evals=budget,
        search=search,
    )
    return max(found.fun, LEAST_GAP)


def small_budgets(quick: bool) -> Findings:
    tables, targets, figures = [], [], {}
    for budget in BUDGETS[:1] if quick else BUDGETS:
        progress(f"{budget} calls")
        gaps = {n: [gap(n, budget, search) for search in SEARCHES] for n in FUNCTIONS[:: 6 if quick else 1]}
        far, near = map(geometric_mean, zip(*gaps.values(), strict=True))
        rows = [[f"f{number}", *(f"{each:.3g}" for each in pair)] for number, pair in gaps.items()]
        tables.append(Table([f"gap after {budget} calls", *SEARCHES], rows))
        targets.append(at_most(f"gap after {budget} calls, global over local", far / near, 1.0))
        figures[f"{budget} calls"] = [f"{far:.3g}", f"{near:.3g}", f"{far / near:.2f}"]
    return Findings(tables, targets, figures)
