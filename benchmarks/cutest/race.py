"""Runs asyncdfo on a problem, and judges both its answer and its verdict."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.optimize import Bounds

import asyncdfo
from asyncdfo.events import Iterate
from benchmarks.cutest.meter import Meter
from benchmarks.cutest.peers import linear_constraints, polished
from benchmarks.cutest.problem import COST, Array, Problem
from benchmarks.cutest.table import Known
from benchmarks.findings import geometric_mean


@dataclass(frozen=True)
class Outcome:
    name: str
    status: str
    success: bool
    answer: Literal["solved", "local", "unsolved"]
    """"local" is another local minimum: a gradient method gains nothing near it."""
    reached: int | None
    spent: int
    peer: int | None
    """The calls of the best peer, if any solves it."""

    @property
    def is_right(self) -> bool:
        return self.answer == "solved" or (self.answer == "local" and self.success)


def _outputs(meter: Meter, block: int, inputs: Array) -> dict[str, float]:
    return {"cost" if row == COST else f"c{row}": value for row, value in meter.run(block, inputs).items()}


def constraints_of(problem: Problem) -> list[Any]:
    constraints = linear_constraints(problem)
    for row in problem.nonlinear:
        givers = [k for k, block in enumerate(problem.blocks) if any(term.row == row for term in block.terms)]
        linear = problem.linear[row] if problem.linear[row].any() else None
        outputs = {(k, f"c{row}"): 1.0 for k in givers}
        constraints.append(asyncdfo.OutputConstraint(outputs, problem.low[row], problem.high[row], A=linear))
    return constraints


def _solve(meter: Meter) -> asyncdfo.Result:
    def callback(iterate: Iterate) -> None:
        meter.judge(iterate.x)
        if meter.is_late:
            raise StopIteration

    problem = meter.problem
    bounds = Bounds(problem.lower, problem.upper)
    settings: dict[str, Any] = {"bounds": bounds, "callback": callback, "max_evals": meter.budget}
    if meter.known.set == "fit":
        return asyncdfo.least_squares([(meter.residuals, range(problem.size))], problem.x0, **settings)
    terms = [(partial(_outputs, meter, k), block.indices) for k, block in enumerate(problem.blocks)]
    return asyncdfo.minimize(terms, problem.x0, constraints=constraints_of(problem), **settings)


def race(known: Known, digits: int | None) -> Outcome:
    meter = Meter(known, digits)
    with warnings.catch_warnings(action="ignore"):
        result = _solve(meter)
        meter.judge(result.x)
        cost = meter.truth(result.x)
        answer: Literal["solved", "local", "unsolved"] = "unsolved"
        if meter.solves(result.x):
            answer = "solved"
        elif np.isfinite(cost) and not meter.is_spent and polished(meter, result.x) >= cost - meter.tolerance:
            answer = "local"
    spent, peer = int(meter.calls.max()), known.fewest(digits)
    return Outcome(known.name, str(result.status), result.success, answer, meter.reached, spent, peer)


@dataclass(frozen=True)
class Summary:
    right: int
    missed: list[str]
    """Not right, though a peer solves it."""
    false_successes: list[str]
    false_alarms: list[str]
    ratio: float
    """Our calls until solved, over the best peer's."""
    overrun: float
    """Our calls until we stop, over those until solved."""

    @classmethod
    def of(cls, outcomes: Sequence[Outcome]) -> "Summary":
        solved = [each for each in outcomes if each.answer == "solved"]
        return cls(
            right=sum(each.is_right for each in outcomes),
            missed=[each.name for each in outcomes if each.peer and not each.is_right],
            false_successes=[each.name for each in outcomes if each.success and each.answer == "unsolved"],
            false_alarms=[each.name for each in solved if not each.success],
            ratio=geometric_mean(each.reached / each.peer for each in solved if each.reached and each.peer),
            overrun=geometric_mean(each.spent / each.reached for each in solved if each.reached),
        )
