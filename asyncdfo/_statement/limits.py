"""How the constraints stand at one point, with no solver."""

from collections.abc import Mapping

import numpy as np

from asyncdfo._base.types import Array, Indices, Values
from asyncdfo._statement.constraints import Constraint, blame, join
from asyncdfo._statement.language.expand import aligned, select
from asyncdfo._statement.language.syntax import Name
from asyncdfo._statement.variables import Variables
from asyncdfo.result import Limit

ROUNDING = 1e-9
"""A limit counts as met if it is missed by no more than this share of its terms' sizes."""


def measure_limits(
    constraints: Mapping[str, Constraint], table: Variables, x: Array, outputs: Mapping[str, Values]
) -> dict[str, Limit]:
    columns: dict[tuple[str | None, str], Indices] = {}
    parts, count = [x], x.size
    for block, given in outputs.items():
        for output, value in given.items():
            parts.append(np.ravel(value))
            columns[block, output] = np.arange(count, count := count + np.size(value)).reshape(
                np.shape(value)
            )

    def resolve(name: Name) -> Indices:
        return table.resolve(name) if name.block is None else select(columns[name.block, name.name], name)

    values, limits = join(parts), {}
    for name, constraint in constraints.items():
        if all((output.block, output.name) in columns for output in constraint.outputs):
            with blame(name):
                sides = aligned(constraint.relation.sides(), resolve)
            lower, value, upper = (side.at(values) for side in sides)
            margin, body = np.minimum(value - lower, upper - value), sides[1]
            size = np.bincount(body.rows, np.abs(body.values * values[body.columns]), body.size)
            shown = [each if body.shape else float(each[0]) for each in (value, lower, upper, margin)]
            met = bool((margin >= -ROUNDING * size).all())
            limits[name] = Limit(value=shown[0], lower=shown[1], upper=shown[2], margin=shown[3], met=met)
    return limits
