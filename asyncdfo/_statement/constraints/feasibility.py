"""An LP that finds contradictory constraints before a simulator runs."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from asyncdfo._base import checks
from asyncdfo._base.types import Array
from asyncdfo._statement.constraints.rows import ROUNDING, Contradiction, Rows
from asyncdfo._statement.variables import Scaling

TOLERANCE = 1e-9
"""In the scaled rows."""


def check_feasible(rows: Rows, scaling: Scaling, labels: Sequence[str]) -> None:
    """Minimize the total violation. If some remains, the duals mark the rows and bounds that force it."""
    start, lower, upper = scaling.marks
    level = rows.matrix @ start
    room = np.concatenate([rows.high - level, level - rows.low])
    allowed = np.tile(TOLERANCE + ROUNDING * (abs(rows.matrix) @ np.abs(start)), 2)
    if (room >= -allowed).all():
        return
    sides = np.flatnonzero(np.isfinite(room))
    matrix = sparse.vstack([rows.matrix, -rows.matrix], format="csr")[sides]
    # HiGHS drops entries below 1e-9, which would hide an unbounded variable of a small scale.
    widths = np.zeros(start.size)
    np.maximum.at(widths, matrix.indices, np.abs(matrix.data))
    widths[widths == 0] = 1.0
    matrix.data /= widths[matrix.indices]
    steps = [(bound - start) * widths for bound in (lower, upper)]
    solution = linprog(  # type: ignore[call-overload]
        np.concatenate([np.zeros(start.size), np.ones(sides.size)]),
        A_ub=sparse.hstack([matrix, -sparse.eye_array(sides.size)]),
        b_ub=room[sides],
        bounds=np.vstack([np.column_stack(steps), np.tile([0.0, np.inf], (sides.size, 1))]),
        options={"primal_feasibility_tolerance": TOLERANCE / 10},
    )
    # An LP that did not finish proves nothing, and the run itself reports constraints that it cannot meet.
    if solution.status != 0 or (solution.x[start.size :] <= (allowed + ROUNDING * np.abs(room))[sides]).all():
        return
    guilty = np.zeros(rows.owners.size)
    guilty[sides[np.abs(solution.ineqlin.marginals) > TOLERANCE] % guilty.size] = 1.0
    bounds = [
        f"{labels[entry]} {sign} {bound[entry]:g}"
        for sign, bound, duals in (
            (">=", scaling.lower, solution.lower),
            ("<=", scaling.upper, solution.upper),
        )
        for entry in np.flatnonzero(np.abs(duals.marginals[: start.size]) > TOLERANCE).tolist()
    ]
    raise Contradiction(_conflict(rows, guilty, bounds))


def _conflict(rows: Rows, guilty: Array, bounds: Sequence[str]) -> str:
    names = []
    for name, marks in rows.by_constraint(guilty).items():
        if numbers := [str(row) for row in np.flatnonzero(marks)]:
            which = f" (row{'s' * (len(numbers) > 1)} {checks.listed(numbers)})" if np.size(marks) > 1 else ""
            names.append(f"{name!r}{which}")
    if len(names) == 1:
        cause, remedy = f"Constraint {names[0]} cannot be met", "Relax it"
    else:
        cause, remedy = f"Constraints {checks.listed(names)} cannot be met together", "Relax one of them"
    if bounds:
        return f"{cause} within the bounds {checks.listed(bounds)}. {remedy}, or widen a bound."
    return f"{cause}. {remedy}."
