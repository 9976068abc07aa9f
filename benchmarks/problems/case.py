"""A sum of black boxes with a known best value."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, LinearConstraint

Array: TypeAlias = NDArray[np.float64]
Function: TypeAlias = Callable[[Array], float]
Term: TypeAlias = tuple[Function, list[int]]
Piece: TypeAlias = tuple[Callable[..., float], Sequence[int]]
"""One summand: a function of plain floats, and the variables it takes."""

FEASIBLE = 1e-6


@dataclass(frozen=True)
class Case:
    """`terms`, `x0`, `bounds`, `constraints` and `smooth` are the arguments of `asyncdfo.minimize`."""

    name: str
    terms: list[Term]
    x0: Array
    best: float
    tolerance: float = 1e-5
    bounds: Bounds | None = None
    constraints: tuple[LinearConstraint, ...] = ()
    smooth: bool = True
    exact: list[Term] | None = None
    """The terms without their noise or rounding, if they have any."""

    @property
    def noisy(self) -> bool:
        return self.exact is not None

    @property
    def indices(self) -> list[list[int]]:
        return [indices for _, indices in self.terms]

    def box(self) -> tuple[Array, Array]:
        lower, upper = (-np.inf, np.inf) if self.bounds is None else (self.bounds.lb, self.bounds.ub)
        return np.zeros(len(self.x0)) + lower, np.zeros(len(self.x0)) + upper

    def objective(self, x: Array) -> float:
        """The true objective, free of noise."""
        try:
            return math.fsum(function(x[indices]) for function, indices in self.exact or self.terms)
        except OverflowError:
            return math.inf

    def violation(self, x: Array) -> float:
        lower, upper = self.box()
        excesses = [lower - x, x - upper]
        for constraint in self.constraints:
            rows = np.asarray(constraint.A) @ x
            excesses += [constraint.lb - rows, rows - constraint.ub]
        return float(np.concatenate(excesses).max(initial=0.0))

    def solved(self, x: Array) -> bool:
        return self.objective(x) - self.best <= self.tolerance and self.violation(x) <= FEASIBLE

    def in_units(self, factor: float = 1.0, offset: float = 0.0) -> "Case":
        """The same problem with the objective `factor * f + offset`. The blocks share the offset."""
        share = offset / len(self.terms)

        def converted(terms: list[Term]) -> list[Term]:
            return [(_affine(function, factor, share), indices) for function, indices in terms]

        return replace(
            self,
            terms=converted(self.terms),
            exact=converted(self.exact) if self.exact else None,
            best=factor * self.best + offset,
            tolerance=factor * self.tolerance,
        )


def _affine(function: Function, factor: float, offset: float) -> Function:
    return lambda u: factor * function(u) + offset


def block(pieces: Sequence[Piece]) -> Term:
    """One black box that adds up these pieces."""
    indices = sorted({index for _, taken in pieces for index in taken})
    local = [(piece, [indices.index(index) for index in taken]) for piece, taken in pieces]

    def function(u: Array) -> float:
        values = u.tolist()
        return sum(piece(*[values[place] for place in places]) for piece, places in local)

    return function, indices


def blocks(pieces: Iterable[Piece], size: int) -> list[Term]:
    """Black boxes of `size` consecutive pieces each."""
    listed = list(pieces)
    return [block(listed[first : first + size]) for first in range(0, len(listed), size)]


def chain(piece: Callable[[float, float], float], n: int, size: int) -> list[Term]:
    """The same piece on every two neighbours among n variables."""
    return blocks(((piece, (i, i + 1)) for i in range(n - 1)), size)


def dot(left: Sequence[float], right: Sequence[float]) -> float:
    return sum(a * b for a, b in zip(left, right, strict=True))


def draw(random: Random, count: int) -> list[float]:
    """Numbers in [-1, 1], from the one method whose stream Python promises to keep."""
    return [2 * random.random() - 1 for _ in range(count)]
