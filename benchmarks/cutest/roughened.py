"""A problem of one black box, behind a simulator with tables, jumps, scatter or cells that fail."""

import math
import zlib
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from asyncdfo import CallFailed
from benchmarks.cutest.problem import COST, Array, Problem
from benchmarks.cutest.table import DIGITS, Known

KINDS = ("tables", "jumps", "scatter", "holes")
TABLE_SPACING, CELL_WIDTH, JUMP, SCATTER = 0.03, 0.05, 0.01, 0.003
"""As shares of each variable's size."""
FAILING_SHARE = 0.3
SLACK = 1e-5
"""By which a scaled limit may be missed."""


def _random_for(key: ArrayLike) -> np.random.Generator:
    """The same key always gives the same numbers, so a simulator repeats itself."""
    return np.random.default_rng(zlib.crc32(np.asarray(key).tobytes()))


class RoughSimulator:
    """Returns the cost and each limit's scaled excess, to six digits."""

    def __init__(self, known: Known, kind: str) -> None:
        self.problem = problem = Problem(known.name, whole=True)
        self.costs: list[float] = []
        """Of each call. Infinite if it failed or missed a limit."""
        self.limits = [
            (row, sign, side[row])
            for sign, side in ((-1, problem.low), (1, problem.high))
            for row in np.flatnonzero(np.isfinite(side))
        ]
        self._known, self._values = known, getattr(self, f"_with_{kind}")
        self._sizes = np.minimum(np.maximum(abs(problem.x0), 1.0), problem.upper - problem.lower)
        self._phase = _random_for(known.name.encode()).random(problem.size)
        self._table_entry = cache(lambda *x: self._exact(np.array(x)))

    def __call__(self, x: Array) -> dict[str, float]:
        self.costs.append(math.inf)
        try:
            values = self._values(np.array(x, float))
        except (ArithmeticError, ValueError) as error:
            raise CallFailed("It did not converge.") from error
        excess = [sign * (values[row] - limit) / self._known.sizes[row] for row, sign, limit in self.limits]
        cost, *excess = (float(f"{value:.{DIGITS - 1}e}") for value in (values[COST], *excess))
        if max(excess, default=0.0) <= SLACK:
            self.costs[-1] = cost
        return {"cost": cost, **{f"c{number}": value for number, value in enumerate(excess)}}

    def _exact(self, x: Array) -> Array:
        return self.problem.total(np.clip(x, self.problem.lower, self.problem.upper))

    def _on_grid(self, x: Array, spacing: float) -> Array:
        return (x - self.problem.x0) / (spacing * self._sizes) + self._phase

    def _with_tables(self, x: Array) -> Array:
        """Linear within the simplex of grid points that holds x, so every output has kinks."""
        place = self._on_grid(x, TABLE_SPACING)
        parts = place - np.floor(place)
        order = np.argsort(-parts)
        steps = np.vstack([np.zeros(x.size), np.cumsum(np.eye(x.size)[order], axis=0)])
        corners = self.problem.x0 + TABLE_SPACING * self._sizes * (np.floor(place) + steps - self._phase)
        weights = -np.diff([1, *parts[order], 0])
        return np.asarray(weights @ [self._table_entry(*corner) for corner in corners])

    def _with_jumps(self, x: Array) -> Array:
        """As a mesh that is made anew: smooth within each cell, with an error of the cell's own."""
        cell = np.floor(self._on_grid(x, CELL_WIDTH))
        return self._exact(x + JUMP * self._sizes * _random_for(cell).uniform(-1, 1, x.size))

    def _with_scatter(self, x: Array) -> Array:
        """As a loose inner solver: every point has an error of its own."""
        return self._exact(x + SCATTER * self._sizes * _random_for(x).normal(size=x.size))

    def _with_holes(self, x: Array) -> Array:
        """Some cells fail, but never that of the start."""
        cell = np.floor(self._on_grid(x, CELL_WIDTH))
        if cell.any() and _random_for(cell).random() < FAILING_SHARE:
            raise ArithmeticError("no value here")
        return self._exact(x)
