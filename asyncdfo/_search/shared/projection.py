"""The nearest point of the grids that meets the linear constraints on variables."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from asyncdfo._admm.qp import convex
from asyncdfo._base.types import Array
from asyncdfo._search import settings
from asyncdfo._search.shared.program import quiet_milp
from asyncdfo._search.space import Space
from asyncdfo._statement.compile import Compiled


def holds(compiled: Compiled, point: Array) -> bool:
    form = compiled.form
    rows = form.matrix @ point
    return bool(
        (
            np.maximum(form.low - rows, rows - form.high)
            <= settings.MILP_ROW_TOLERANCE * (1.0 + np.abs(rows))
        ).all()
    )


def projected(compiled: Compiled, space: Space, point: Array) -> Array | None:
    """None if no such point is found."""
    if not space.discrete.any():
        return convex.project(compiled.form, point, np.ones(space.size))
    if holds(compiled, point):
        return point
    # The columns: the point, its distances from the given one, then the integers that put it on the grids.
    form, size = compiled.form, space.size
    ties, sides, ends = _ties(compiled, space, point)
    width = ties.shape[1]
    distance = sparse.eye_array(size, width, k=size)
    own = sparse.eye_array(size, width)
    solution = quiet_milp(
        np.repeat([0.0, 1.0, 0.0], [size, size, len(ends)]),
        integrality=np.repeat([0, 1], [2 * size, len(ends)]),
        bounds=Bounds(
            np.concatenate([space.lower, np.zeros(size), [low for low, _ in ends]]),
            np.concatenate([space.upper, np.full(size, np.inf), [high for _, high in ends]]),
        ),
        constraints=[
            LinearConstraint(
                form.matrix @ own,
                form.low - 0.1 * settings.MILP_ROW_TOLERANCE,
                form.high + 0.1 * settings.MILP_ROW_TOLERANCE,
            ),
            LinearConstraint(distance + own, point),
            LinearConstraint(distance - own, -point),
            LinearConstraint(ties, sides, sides),
        ],
        options={"node_limit": settings.MAX_PROJECTION_NODES, "presolve": False},
    )
    return None if solution.x is None else space.snapped(solution.x[:size])


def _ties(
    compiled: Compiled, space: Space, point: Array
) -> tuple[sparse.csr_array, Array, list[tuple[float, float]]]:
    """Equations and their right sides, and the bounds of their integers: steps, or a flag for each value."""
    scaling = compiled.scaling.pick(compiled.free)
    rows: list[dict[int, float]] = []
    sides: list[float] = []
    ends: list[tuple[float, float]] = []
    for axis in np.intersect1d(np.flatnonzero(space.discrete), compiled.form.matrix.indices).tolist():
        grid, first = scaling.grids[axis], 2 * space.size + len(ends)
        if grid.values:
            options = np.append(space.nearby(axis, point[axis], len(grid.values)), point[axis])
            flags = dict(enumerate(options.tolist(), first))
            rows += [flags | {axis: -1.0}, dict.fromkeys(flags, 1.0)]
            sides += [0.0, 1.0]
            ends += [(0.0, 1.0)] * len(flags)
        else:
            rows.append({axis: scaling.scale[axis] / grid.step, first: -1.0})
            sides.append(point[axis] * scaling.scale[axis] / grid.step)
            ends.append((-np.inf, np.inf))
    matrix = sparse.lil_array((len(rows), 2 * space.size + len(ends)))
    for number, row in enumerate(rows):
        matrix[number, np.array(list(row))] = np.array(list(row.values()))
    return matrix.tocsr(), np.array(sides), ends
