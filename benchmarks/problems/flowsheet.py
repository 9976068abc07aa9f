"""Black boxes with several outputs, tied by linear constraints on those outputs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from benchmarks.problems.case import FEASIBLE, Array

Outputs: TypeAlias = dict[str, float]
Unit: TypeAlias = tuple[Callable[..., Outputs], Sequence[str]]
"""A function of plain floats, and the variables it takes."""


@dataclass(frozen=True)
class Row:
    """A linear constraint. It weighs variables, such as "feed", and outputs, such as "reactor.steam"."""

    weights: Mapping[str, float]
    sense: Literal["<=", ">=", "=="]
    limit: float

    def __str__(self) -> str:
        terms = (f"{'-' if w < 0 else '+'} {abs(w)!r}*{name}" for name, w in self.weights.items())
        return f"{' '.join(terms).removeprefix('+ ')} {self.sense} {self.limit!r}"

    def margin(self, values: Mapping[str, float]) -> float:
        """Zero if an equality holds, and at least zero if an inequality does."""
        excess = sum(weight * values[name] for name, weight in self.weights.items()) - self.limit
        return -excess if self.sense == "<=" else excess


@dataclass(frozen=True)
class Flowsheet:
    name: str
    variables: Mapping[str, tuple[float, float, float]]
    """The start, the lower bound and the upper bound."""
    units: Mapping[str, Unit]
    rows: Sequence[Row]
    best: float
    tolerance: float = 1e-4
    smooth: ClassVar[bool] = True
    noisy: ClassVar[bool] = False

    @cached_property
    def x0(self) -> Array:
        return np.array([start for start, _, _ in self.variables.values()], dtype=float)

    @cached_property
    def indices(self) -> list[list[int]]:
        """Where each unit's inputs are in x."""
        places = {name: place for place, name in enumerate(self.variables)}
        return [[places[name] for name in inputs] for _, inputs in self.units.values()]

    @cached_property
    def equalities(self) -> list[bool]:
        return [row.sense == "==" for row in self.rows]

    def box(self) -> tuple[Array, Array]:
        _, lower, upper = np.array(list(self.variables.values()), dtype=float).T
        return lower, upper

    def combine(self, x: Array, outputs: Sequence[Outputs]) -> Array:
        """The total cost, then each row's margin, from every unit's outputs."""
        values = dict(zip(self.variables, x.tolist(), strict=True))
        for unit, given in zip(self.units, outputs, strict=True):
            values |= {f"{unit}.{name}": value for name, value in given.items()}
        cost = sum(given.get("cost", 0.0) for given in outputs)
        return np.array([cost, *(row.margin(values) for row in self.rows)])

    def evaluate(self, x: Array) -> Array:
        units = zip(self.units.values(), self.indices, strict=True)
        return self.combine(x, [function(*x[indices].tolist()) for (function, _), indices in units])

    def objective(self, x: Array) -> float:
        return float(self.evaluate(x)[0])

    def violation(self, x: Array) -> float:
        lower, upper = self.box()
        outside = float(np.maximum(lower - x, x - upper).max())
        if outside > FEASIBLE:
            return math.inf  # The units need not be defined there.
        margins = self.evaluate(x)[1:]
        return max(outside, float(np.where(self.equalities, np.abs(margins), -margins).max(initial=0.0)))

    def solved(self, x: Array) -> bool:
        return self.violation(x) <= FEASIBLE and self.objective(x) - self.best <= self.tolerance
