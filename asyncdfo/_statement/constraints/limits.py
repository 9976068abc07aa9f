"""How the objective and the constraints stand at one point, in the user's units and with no solver."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array, Values
from asyncdfo._statement.constraints.reader import Constraint, Objective
from asyncdfo._statement.formulas.lowered import OBJECTIVE
from asyncdfo._statement.language.expand import Aligned, Expander
from asyncdfo._statement.language.graph import Graph, Linear
from asyncdfo._statement.scope import OutputColumns, Scope, blame
from asyncdfo.result import Limit

ROUNDING = 1e-9
"""A limit counts as met if it is missed by no more than this share of its terms' sizes."""


class _Expansion(NamedTuple):
    shapes: list[tuple[int, ...] | None]
    columns: OutputColumns
    graph: Graph
    sides: dict[str, Aligned]
    objective: Linear | None


class Gauge:
    """Expands the formulas once, and again only if the outputs come in other shapes."""

    def __init__(
        self,
        scope: Scope,
        constraints: Mapping[str, Constraint],
        objective: Objective | None,
        summed: Sequence[str],
    ) -> None:
        """`summed` are the blocks whose costs are added to the objective."""
        self._summed = summed
        self._scope, self._constraints, self._objective = scope, constraints, objective
        statements: list[Constraint | Objective] = [
            *constraints.values(),
            *([objective] if objective else []),
        ]
        self._named = list(dict.fromkeys((str(n.block), n.name) for each in statements for n in each.outputs))
        self._last: _Expansion | None = None

    def limits(self, x: Array, outputs: Mapping[str, Values]) -> dict[str, Limit]:
        expansion, values = self._at(x, outputs)
        with np.errstate(all="ignore"):
            return {name: _limit(sides, values) for name, sides in expansion.sides.items()}

    def objective(self, x: Array, outputs: Mapping[str, Values]) -> float:
        """Without the regularizers."""
        given = map(outputs.get, self._summed)
        costs = sum(math.nan if each is None else float(each.get("cost", 0.0)) for each in given)
        if self._objective is None:
            return costs
        expansion, values = self._at(x, outputs)
        return math.nan if expansion.objective is None else costs + expansion.objective.at(values.tolist())

    def fault(self, x: Array, outputs: Mapping[str, Values]) -> str | None:
        expansion, values = self._at(x, outputs)
        used = {OBJECTIVE: [column for column, _ in (expansion.objective or Linear()).terms]}
        for name, sides in expansion.sides.items():
            used[self._constraints[name].subject] = [
                column for side in sides.parts for column in side.columns
            ]
        for subject, columns in used.items():
            if np.isnan(values[columns]).any():
                return f"{subject} has no value: {expansion.graph.fault(columns, values.tolist())}."
        return None

    def _at(self, x: Array, outputs: Mapping[str, Values]) -> tuple[_Expansion, Array]:
        given = [outputs.get(block, {}).get(output) for block, output in self._named]
        shapes = [None if value is None else np.shape(value) for value in given]
        if self._last is None or self._last.shapes != shapes:
            self._last = self._expand(shapes, outputs)
        values = np.concatenate([x, self._last.columns.values(outputs)])
        return self._last, np.array(self._last.graph.values(values)) if self._last.graph.atoms else values

    def _expand(self, shapes: list[tuple[int, ...] | None], outputs: Mapping[str, Values]) -> _Expansion:
        columns = OutputColumns(self._scope.variables.start.size, outputs)
        for block, output in self._named:
            columns.add(block, [output])
        graph = Graph(columns.end)
        expander, sides, objective = Expander(self._scope.resolver(columns.of), graph), {}, None
        for name, constraint in self._constraints.items():
            if all(map(columns.has, constraint.outputs)):
                with blame(constraint.subject):
                    sides[name] = expander.aligned(constraint.relation.sides())
        if self._objective is not None and all(map(columns.has, self._objective.outputs)):
            with blame(OBJECTIVE):
                objective = expander.number(self._objective.body)
        return _Expansion(shapes, columns, graph, sides, objective)


def _limit(aligned: Aligned, values: Array) -> Limit:
    sides, labels = aligned
    lower, value, upper = (side.at(values) for side in sides)
    margin = np.minimum(value - lower, upper - value)
    size = sum(np.bincount(s.rows, np.abs(s.values * values[s.columns]), s.size) for s in sides)
    shown = [each if sides[1].shape else float(each[0]) for each in (value, lower, upper, margin)]
    met = bool((margin >= -ROUNDING * size).all())
    return Limit(value=shown[0], lower=shown[1], upper=shown[2], margin=shown[3], met=met, labels=labels)
