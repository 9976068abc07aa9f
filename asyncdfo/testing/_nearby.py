"""A case's constraints and its best point near another, from the true functions and gradients."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, minimize

from asyncdfo._base.types import Array
from asyncdfo.problem import OutputConstraint
from asyncdfo.testing._case import Case, Formula

NEAR = 0.02
"""In units, and in radians of the finest ripple: too short a way to lead into another valley."""
STRICTLY = 1e-11
"""A point counts against an answer only if it meets each constraint to this many units of the variables."""


@dataclass(frozen=True)
class Row:
    """low ≤ value ≤ high, where `at(x)` gives the value and its gradient."""

    name: str
    low: float
    high: float
    at: Callable[[Array], tuple[float, Array]]

    def excess(self, x: Array) -> float:
        value = self.at(x)[0]
        return max(self.low - value, value - self.high)


def rows(case: Case) -> list[Row]:
    """A limit on a maximum has a row for each piece."""
    found = [
        Row(name, np.asarray(each.lb).item(), np.asarray(each.ub).item(), partial(_side, case, each))
        for name, each in case.constraints.items()
    ]
    for name, (formula, most) in case.caps.items():
        pieces = range(len(formula.pieces(case.x0)))
        found += [Row(name, -np.inf, most, partial(_piece, formula, number)) for number in pieces]
    return found


def _piece(formula: Formula, number: int, x: Array) -> tuple[float, Array]:
    return formula.pieces(x)[number]


def _side(case: Case, constraint: LinearConstraint | OutputConstraint, x: Array) -> tuple[float, Array]:
    gradient = np.zeros(x.size) if constraint.A is None else np.array(constraint.A, float).ravel()
    value = float(gradient @ x)
    for (number, name), weight in (
        constraint.outputs.items() if isinstance(constraint, OutputConstraint) else ()
    ):
        index, output = case.terms[number].index, case.terms[number].outputs[name]
        value += np.asarray(weight).item() * output(x[index])
        gradient[index] += np.asarray(weight).item() * output.gradient(x[index])
    return value, gradient


def height(case: Case, x: Array) -> float:
    """The objective, signed for a minimization."""
    return -case.objective(x) if case.maximize else case.objective(x)


def _slope(case: Case, x: Array) -> Array:
    gradient = case.l1 * np.sign(x) + case.ridge * x
    for term in case.terms:
        gradient[term.index] += term.cost.gradient(x[term.index])
    return np.asarray(gradient + (case.charge[0] * case.charge[1].gradient(x) if case.charge else 0.0))


def reach(case: Case, x: Array) -> Array:
    """How far each variable may move and still be near x."""
    lengths, stretch = np.ones(x.size) * case.units, np.ones(x.size)
    for term in case.terms:
        frequencies = np.abs(term.cost.waves).max(axis=0)
        lengths[term.index] = np.minimum(lengths[term.index], 1.0 / frequencies)
        stretch[term.index] = 1.0 / term.cost.chart.slopes(x[term.index])
    return NEAR * lengths * stretch


def best_nearby(case: Case, x: Array) -> Array | None:
    """The best point near x that meets the constraints, of all that SLSQP tries. None if none does."""
    radius, limits, level = reach(case, x), rows(case), height(case, x)
    size = float(np.abs(_slope(case, x)) @ radius) + 1e-6 * abs(level)
    lower, upper = np.maximum(case.lower, x - radius), np.minimum(case.upper, x + radius)
    tried = [case.solution.clip(lower, upper)]

    def objective(step: Array) -> tuple[float, Array]:
        tried.append(point := (x + radius * step).clip(lower, upper))
        return (height(case, point) - level) / size, _slope(case, point) * radius / size

    def constraint(row: Row, sign: float, side: float) -> dict[str, object]:
        factor = sign / (np.abs(row.at(x)[1]) @ radius)
        return {
            "type": "eq" if row.low == row.high else "ineq",
            "fun": lambda step: factor * (row.at(x + radius * step)[0] - side),
            "jac": lambda step: factor * row.at(x + radius * step)[1] * radius,
        }

    sides = [constraint(row, -1.0, row.high) for row in limits if row.high < np.inf]
    sides += [constraint(row, 1.0, row.low) for row in limits if -np.inf < row.low < row.high]
    minimize(  # type: ignore[call-overload]
        objective,
        np.zeros(x.size),
        jac=True,
        method="SLSQP",
        bounds=Bounds((lower - x) / radius, (upper - x) / radius),
        constraints=sides,
        options={"ftol": 1e-14, "maxiter": 40},
    )
    allowed = [STRICTLY * (np.abs(row.at(x)[1]) * case.units).sum() for row in limits]
    for point in sorted(tried, key=partial(height, case)):
        if all(row.excess(point) <= most for row, most in zip(limits, allowed, strict=True)):
            return point
    return None


def share_left(case: Case, x: Array, missed: Collection[str]) -> float:
    """The least share of every miss that is left near x, along the best straight way that breaks no more."""
    radius, limits = reach(case, x), rows(case)
    slopes, room = [], []
    for row in limits:
        value, gradient = row.at(x)
        size = np.abs(gradient) @ radius or 1.0
        for sign, excess in ((1.0, value - row.high), (-1.0, row.low - value)):
            if np.isfinite(excess):
                is_miss = row.name in missed and excess > 0
                slopes.append(np.append(sign * gradient * radius, -excess * is_miss) / size)
                room.append(-(excess if is_miss else min(excess, 0.0)) / size)
    box = [*zip(((case.lower - x) / radius).clip(-1), ((case.upper - x) / radius).clip(max=1), strict=True)]
    way = linprog(np.eye(x.size + 1)[-1], np.array(slopes), np.array(room), bounds=[*box, (0, 1)]).x
    misses = [row for row in limits if row.name in missed and row.excess(x) > 0]
    if way is None or not misses:
        return 1.0
    points = [x + length * radius * way[:-1] for length in np.geomspace(1e-3, 1.0, 10)]
    return min(max(row.excess(point) / row.excess(x) for row in misses) for point in points)
