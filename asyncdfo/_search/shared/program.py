"""Mixed-integer linear programs over x̄, in which each variable picks among some values."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from asyncdfo._admm.form import Form
from asyncdfo._base.c_output import without_printf
from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._search import settings

# HiGHS prints a debugging line now and then, whatever its options say.
quiet_milp = without_printf()(milp)


class Program:
    """Its columns are the change of x̄, a weight for each option of each variable, and each row's miss.

    A discrete variable takes one of its options, and a continuous one a mean of them. Others stay.
    """

    def __init__(
        self, form: Form, base: Array, free: int, options: Mapping[int, Array], discrete: Mask
    ) -> None:
        self._form, self._base, self._free, self.options = form, base, free, options
        self._discrete = [entry for entry in options if discrete[entry]]
        ends = len(base) + np.cumsum([0, *map(len, options.values())])
        self.columns = {entry: np.arange(*ends[n : n + 2]) for n, entry in enumerate(options)}
        self._size = int(ends[-1])
        self.costs = np.zeros(self._size)
        self._rows: list[tuple[Indices, Array, float, float]] = []
        for entry, columns in self.columns.items():
            self.require(columns, np.ones(len(columns)), 1.0, 1.0)
            self.require(np.append(columns, entry), np.append(options[entry] - base[entry], -1.0), 0.0, 0.0)

    def require(self, columns: Indices, factors: Array, low: float, high: float) -> None:
        self._rows.append((columns, factors, low, high))

    def exclude(self, points: Iterable[Array]) -> None:
        """Keep the discrete variables from taking all the values that they have in one of these points."""
        for point in points:
            taken = [self.columns[entry][self.options[entry] == point[entry]] for entry in self._discrete]
            if all(map(len, taken)):
                self.require(np.concatenate(taken), np.ones(len(taken)), -np.inf, len(taken) - 1.0)

    def solve(self) -> Array | None:
        """The variables at its best point. None if there is none, or if the numbers are beyond the solver."""
        form, count, level = self._form, len(self._form.low), self._form.matrix @ self._base
        columns, factors, low, high = zip(*self._rows, strict=True)
        where = np.repeat(np.arange(len(low)), list(map(len, columns))), np.concatenate(columns)
        own = sparse.coo_array((np.concatenate(factors), where), shape=(len(low), self._size + 2 * count))
        if not (np.isfinite(own.data).all() and np.isfinite(self.costs).all()):
            return None
        misses, weights = sparse.eye_array(count), sparse.coo_array((count, self._size - len(self._base)))
        stated = sparse.hstack([form.matrix, weights, misses, -misses])
        lower, upper, whole = np.zeros((3, own.shape[1]))
        lower[self._free : len(self._base)], upper[self._free :] = -np.inf, np.inf
        for entry, places in self.columns.items():
            lower[entry], upper[entry] = -np.inf, np.inf
            upper[places], whole[places] = 1.0, entry in self._discrete
        solution = quiet_milp(
            np.append(
                self.costs / (np.abs(self.costs).max() or 1.0), np.full(2 * count, settings.VIOLATION_COST)
            ),
            integrality=whole.astype(int),
            bounds=Bounds(lower, upper),
            constraints=LinearConstraint(
                sparse.vstack([own, stated], format="csc"),
                np.append(low, form.low - level),
                np.append(high, form.high - level),
            ),
            options={"node_limit": settings.MAX_JUMP_NODES, "presolve": False, "mip_rel_gap": 1e-3},
        )
        if solution.x is None:
            return None
        point = self._base[: self._free] + solution.x[: self._free]
        for entry in self._discrete:
            point[entry] = self.options[entry][solution.x[self.columns[entry]].argmax()]
        return point
