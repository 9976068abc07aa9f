"""Whether spare workers shorten a run, and whether scarce ones are kept busy. All on a virtual clock."""

import math
from functools import partial
from typing import Any

import numpy as np
import trio
from scipy.optimize import minimize
from trio.testing import MockClock

import asyncdfo
from benchmarks import standalone
from benchmarks.findings import Findings, Table, at_most, figure, geometric_mean
from benchmarks.meter import Limits
from benchmarks.ours import as_problem, run_on_clock
from benchmarks.problems import SMOOTH, Case, arwhead, rosenbrock
from benchmarks.problems.case import Array

BATCH = 4
WORKERS = 4


def _differences(case: Case) -> float:
    """The time until L-BFGS-B is within tolerance, when a block runs a point and its differences together."""
    # The busiest block's point and its n neighbours, on BATCH workers.
    each = max(math.ceil((len(indices) + 1) / BATCH) for _, indices in case.terms)
    solved: list[bool] = []

    def with_gradient(x: Array) -> tuple[float, Array]:
        total, gradient = 0.0, 0 * x
        for function, indices in case.terms:
            total += (base := function(x[indices]))
            for place, index in enumerate(indices):
                moved, step = x[indices], 1e-7 * max(1, abs(x[index]))
                moved[place] += step
                gradient[index] += (function(moved) - base) / step
        solved.append(case.solved(x))
        return total, gradient

    options: Any = {"ftol": 1e-15, "gtol": 1e-7, "maxfun": 10**6}
    minimize(with_gradient, case.x0, jac=True, method="L-BFGS-B", options=options)
    return each * (solved.index(True) + 1) if any(solved) else math.inf


def batch(quick: bool) -> Findings:
    rows, ratios, against, limits = [], [], [], Limits(calls=20_000, until_solved=True)
    for case in SMOOTH[::3] if quick else SMOOTH:
        runs = [run_on_clock(case, limits, batch=size) for size in (1, BATCH)]
        one, many = (math.inf if run.rounds is None else run.rounds for run in runs)
        differences = _differences(case)
        ratios.append(many / one if math.isfinite(one) else math.inf)
        against.append(many / differences if math.isfinite(differences) else math.nan)
        times = [figure(time, ".0f") for time in (one, many, differences)]
        rows.append([case.name, *times, figure(ratios[-1]), figure(against[-1])])
        standalone.progress("  ".join(rows[-1]))
    rows.append(
        ["geometric mean", "", "", "", figure(geometric_mean(ratios)), figure(geometric_mean(against))]
    )
    header = ["problem", "batch 1", f"batch {BATCH}", "differences", "over batch 1", "over differences"]
    target = at_most(f"time with batch {BATCH} over batch 1 (geometric mean)", geometric_mean(ratios), 0.5)
    figures = [target.measured, f"differences: {figure(geometric_mean(ratios) / geometric_mean(against))}"]
    return Findings([Table(header, rows)], [target], {"parallel batch": figures})


def _bound(work: Array) -> float:
    """The least time in which the blocks could each do this much work."""
    return float(max(work.sum() / WORKERS, work.max()))


def _on_scarce_workers(case: Case, lengths: list[float]) -> tuple[float, float, float]:
    """The elapsed time, the lower bound for the same calls, and that bound when each round waits its turn."""

    async def call(block: int, inputs: Array) -> float:
        await trio.sleep(lengths[block])
        return case.terms[block][0](inputs)

    clock = MockClock(autojump_threshold=0)
    result = trio.run(partial(asyncdfo.solve_async, as_problem(case, call), workers=WORKERS), clock=clock)
    calls = result.history.timeline
    work = np.zeros((calls["round"].max() + 1, len(lengths)))
    np.add.at(work, (calls["round"], calls["block"]), np.array(lengths)[calls["block"]])
    elapsed = clock.current_time() if case.solved(result.x) else math.inf
    return elapsed, _bound(work.sum(axis=0)), sum(map(_bound, work))


def scarce(quick: bool) -> Findings:
    spreads = {
        "1 to 20, evenly": [1 + 19 * (7 * k % 16) / 15 for k in range(16)],
        "1 to 20, by equal factors": [20 ** (7 * k % 16 / 15) for k in range(16)],
        "one of 20, the rest 1": [1.0] * 15 + [20.0],
    }
    rows, ratios, by_rounds = [], [], []
    for case in [arwhead(65)] if quick else [arwhead(65), rosenbrock(49)]:
        for spread, lengths in spreads.items():
            elapsed, bound, gated = _on_scarce_workers(case, lengths)
            ratios.append(elapsed / bound)
            by_rounds.append(elapsed / gated)
            cells = figure(elapsed, ",.0f"), figure(ratios[-1]), figure(by_rounds[-1])
            rows.append([f"{case.name}, {spread}", *cells])
            standalone.progress("  ".join(rows[-1]))
    header = ["problem and lengths of calls", "time", "over the lower bound", "over the bound by rounds"]
    target = at_most(f"16 blocks on {WORKERS} workers, time over the lower bound (worst)", max(ratios), 1.3)
    figures = [
        f"{figure(min(ratios))} to {figure(max(ratios))}",
        f"by rounds: at most {figure(max(by_rounds))}",
    ]
    return Findings([Table(header, rows)], [target], {"parallel scarce": figures})


if __name__ == "__main__":
    standalone.main("parallel", {"batch": batch, "scarce": scarce})
