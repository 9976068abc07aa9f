"""A problem in the canonical form, and the way from answers back to the user's names and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from asyncdfo._admm.form import Form
from asyncdfo._base.types import Array, Indices, Mask, Value, Values
from asyncdfo._messages import Report
from asyncdfo._statement.blocks import (
    CompiledBlock,
    check_cost,
)
from asyncdfo._statement.constraints.feasibility import check_feasible
from asyncdfo._statement.constraints.limits import Gauge
from asyncdfo._statement.constraints.reader import Constraint, Objective
from asyncdfo._statement.constraints.rows import Rows, join, stack
from asyncdfo._statement.fit import NOT_CONVERGED, compared
from asyncdfo._statement.formulas.lowered import OBJECTIVE, fault, formulas_of, scales_of
from asyncdfo._statement.formulas.lowering import Lowering
from asyncdfo._statement.language.expand import Expanded, Expander
from asyncdfo._statement.language.graph import Graph, Linear
from asyncdfo._statement.language.syntax import Name, Node
from asyncdfo._statement.network import Network
from asyncdfo._statement.penalties import Penalties
from asyncdfo._statement.scope import OutputColumns, Scope, blame
from asyncdfo._statement.variables import (
    Scaling,
    Variables,
)
from asyncdfo.errors import ProblemError
from asyncdfo.events import Layout
from asyncdfo.options import Options
from asyncdfo.problem import Problem
from asyncdfo.result import Fit, Limit, Result, Status

ON_BOUND = 1e-9
"""How near a bound an entry counts as on it, in scaled units."""
_OBJECTIVE_ROWS = ""
"""No constraint can have this name."""


@dataclass(frozen=True)
class Chart:
    """Coordinates to search in, in place of those that the problem states."""

    scale: Array
    log: Mask
    """For each entry of x. No variable is on a log scale that the problem does not put on one."""
    log_outputs: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    """By block, as in its `Brief`."""


@dataclass(frozen=True)
class Compiled:
    """A `Statement`. Its columns are the entries of the user's x, then outputs, then the formulas' atoms."""

    problem: Problem
    options: Options
    blocks: tuple[CompiledBlock, ...]
    notices: tuple[str, ...]
    scope: Scope
    gauge: Gauge
    penalties: Penalties
    constraints: Mapping[str, Constraint]
    goal: Objective | None
    """The objective, if one is stated, plus the priors."""
    summed: tuple[str, ...]
    """The blocks whose costs are added to that, since no objective is stated."""
    predictions: Mapping[str, Node]
    deferred: frozenset[str]
    """The blocks that run only once the answer is known."""
    shared: Mask
    """For each entry of x."""
    scaling: Scaling
    """For each column."""
    kept: Mask
    """The columns that x̄ holds."""
    expanded: Mapping[str, Expanded]
    """The constraints whose rows are known."""
    output_columns: tuple[Indices, ...]
    """For each block."""
    lowering: Lowering | None = None
    """The formulas, once the outputs are known."""
    met: frozenset[str] = frozenset()
    """The constraints that hold, and whose variables are all held at their discrete values."""
    network: Network = field(default_factory=Network)
    """The links. The numerics never see a problem that has any."""

    @property
    def table(self) -> Variables:
        return self.scope.variables

    @property
    def log(self) -> Mask:
        """The entries of x that are on a log scale."""
        return self.table.log

    @cached_property
    def is_wide(self) -> bool:
        """Whether it takes more than one continuous local search."""
        return self.options.search == "global" or any(
            self.kept[entry] and self.lower[entry] < self.upper[entry] for entry in self.table.grids
        )

    @cached_property
    def has_formulas(self) -> bool:
        """Whether the form needs `with_outputs`, even if no block has a coupled output."""
        return (
            self.goal is not None
            or any(block.brief.log_outputs for block in self.blocks)
            or any(
                not each.linear and (self.lowering is not None or name not in self.expanded)
                for name, each in self.constraints.items()
            )
        )

    @property
    def _sign(self) -> float:
        return -1.0 if self.options.maximize else 1.0

    @property
    def labels(self) -> tuple[str, ...]:
        return self.table.labels

    @property
    def lower(self) -> Array:
        return self.penalties.lower

    @property
    def upper(self) -> Array:
        return self.penalties.upper

    @cached_property
    def free(self) -> Indices:
        return np.flatnonzero(self.kept[: len(self.labels)])

    @cached_property
    def _free_scaling(self) -> Scaling:
        return self.scaling.pick(self.free)

    @cached_property
    def _rows(self) -> Rows:
        return stack(self.expanded, self.kept, self.scaling.scale, self.scaling.start, self.met)

    @cached_property
    def form(self) -> Form:
        position = np.cumsum(self.kept) - 1
        layout, row = [], 0
        for block, outputs in zip(self.blocks, self.output_columns, strict=True):
            shared = self.shared[block.entries]
            rows = slice(row, row := row + int(shared.sum()) + outputs.size)
            layout.append(
                Layout(
                    name=block.name,
                    inputs=position[block.entries],
                    shared=shared,
                    output_names=block.brief.outputs,
                    outputs=position[outputs],
                    rows=rows,
                )
            )
        own, penalties = self.scaling.pick(np.flatnonzero(self.kept)), self.penalties
        padding = np.zeros(own.scale.size - self.free.size)
        held = np.where(self.kept, 0.0, self.scaling.start)[: len(self.labels)]
        start, lower, upper = own.marks
        form = Form(
            layout=tuple(layout),
            scale=own.scale,
            start=start,
            lower=lower,
            upper=upper,
            matrix=self._rows.matrix,
            low=self._rows.low,
            high=self._rows.high,
            l1=join([penalties.l1[self.free], padding]) * own.scale,
            ridge=join([penalties.ridge[self.free], padding]) * own.scale * own.scale,
            terms=tuple(replace(term, index=position[term.index]) for term in penalties.terms),
            constant=float(penalties.l1 @ np.abs(held) + (penalties.ridge * held) @ held / 2),
        )
        if self.lowering is None:
            return form
        linear = np.zeros(own.scale.size)
        for column, factor in self.lowering.linear.terms:
            linear[position[column]] = factor * self.scaling.scale[column]
        formulas = formulas_of(self.lowering, self.scaling.scale, position)
        constant = form.constant + self.lowering.linear.constant
        ridge, centre = form.ridge.copy(), np.zeros(own.scale.size)
        for column, (weight, at) in self.lowering.squares.items():
            scale = self.scaling.scale[column]
            ridge[position[column]], centre[position[column]] = 2.0 * weight * scale**2, at / scale
        return replace(
            form, linear=linear, formulas=formulas, constant=constant, ridge=ridge, ridge_centre=centre
        )

    def with_outputs(
        self, outputs: Sequence[Values], scales: Sequence[Array], point: Array | None = None
    ) -> "Compiled":
        """`point` holds the scaled variables at which the blocks gave these, if that is not the start."""
        size = len(self.labels)
        given = {block.name: values for block, values in zip(self.blocks, outputs, strict=True)}
        for block in self.blocks:
            check_cost(block, given[block.name])
        columns = OutputColumns(size, given)
        output_columns = tuple(columns.add(block.name, block.brief.outputs) for block in self.blocks)
        kept = np.concatenate([self.kept[:size], np.ones(columns.end - size, bool)])
        # Costs that only have a weight need a column while the objective is expanded, but none in x̄.
        for output in self.goal.outputs if self.goal else ():
            columns.add(str(output.block), [output.name])
        scale = join([*scales, np.ones(columns.end - kept.size)])
        scaling = self.scaling.pick(np.arange(size)).extended(columns.values(given), scale)
        logs = [
            own[list(block.brief.log_outputs)] for block, own in zip(self.blocks, output_columns, strict=True)
        ]
        scaling = scaling.on_log_scales(np.concatenate(logs))
        lowering = _lowering(scaling)
        expander = Expander(self.scope.resolver(columns.of), lowering.graph)

        # Rows on variables alone stay first, so that they keep their numbers.
        expanded = dict(self.expanded)
        for name, constraint in self.constraints.items():
            if name not in expanded:
                expanded[name] = _rows_of(constraint, expander, lowering)
        if self.goal is not None:
            with blame(OBJECTIVE):
                body = expander.number(self.goal.body)
                weighed = {int(columns.of(Name("cost", block))) for block in self.goal.weights}
                rest = Linear.of((term for term in body.terms if term[0] not in weighed), body.constant)
                expanded[_OBJECTIVE_ROWS] = lowering.objective(
                    OBJECTIVE,
                    rest.times(self._sign),
                    outputs=range(size, size if self.is_wide else kept.size),
                )
        kept = np.concatenate([kept, np.zeros(columns.end - kept.size, bool)])
        full = replace(self, scaling=scaling, kept=kept, expanded=expanded, output_columns=output_columns)
        if self.has_formulas:
            full = full._with_entries(lowering, point)
        if not all(constraint.necessary for constraint in self.constraints.values()):
            full.check_rows()
        return full

    def _with_entries(self, lowering: Lowering, point: Array | None) -> "Compiled":
        unknowns, size = self.scaling.marks[0].copy(), lowering.graph.size
        if point is not None:
            unknowns[self.free] = point[: self.free.size]
        values = lowering.graph.values(unknowns * self.scaling.scale)
        if why := fault(lowering, values):
            raise ProblemError(
                f"{why} That is at the start. Choose a start where it can be computed, or guard the "
                "formula, as in log(max(y, 1e-9))."
            )
        entries = np.isin(np.arange(size, len(values)), list(lowering.entries))
        scale = scales_of(lowering, values, self.scaling.scale)[size:]
        scaling = self.scaling.extended(np.where(entries, values[size:], 0.0), scale)
        return replace(self, scaling=scaling, kept=np.concatenate([self.kept, entries]), lowering=lowering)

    def completed(self, point: Array) -> Array | str:
        if self.lowering is None:
            return point
        columns = np.zeros(self.kept.size)
        columns[self.kept] = point * self.scaling.scale[self.kept]
        values = self.lowering.graph.values(columns[: self.lowering.graph.size])
        entries = list(self.lowering.entries)
        own = np.array([values[column] for column in entries]) / self.scaling.scale[entries]
        return fault(self.lowering, values) or np.concatenate([point[: point.size - own.size], own])

    def all_completed(self, points: Array) -> tuple[Array, Array]:
        """`completed` for each row, and the formulas' part of the objective there. Neither need be finite."""
        if self.lowering is None:
            return points, np.zeros(len(points))
        graph, scale, entries = self.lowering.graph, self.scaling.scale, list(self.lowering.entries)
        columns = np.zeros((self.kept.size, len(points)))
        columns[self.kept] = (points * scale[self.kept]).T
        table = graph.table(columns[: graph.size])
        addends = sum((each.linear.along(table) for each in self.lowering.addends), np.zeros(len(points)))
        return np.hstack(
            [points[:, : points.shape[1] - len(entries)], table[entries].T / scale[entries]]
        ), addends

    def stretched(self, factors: Array) -> "Compiled":
        scale = self.scaling.scale.copy()
        scale[self.kept] *= factors
        return replace(self, scaling=replace(self.scaling, scale=scale))

    def check_rows(self) -> None:
        labels = [self.labels[entry] for entry in self.free]
        check_feasible(self._rows, self.scaling.pick(np.flatnonzero(self.kept)), labels)

    def x(self, consensus: Array) -> Array:
        x = self.scaling.start[: len(self.labels)].copy()
        x[self.free] = self._free_scaling.unscale(consensus[: self.free.size])
        return x

    def variables(self, consensus: Array) -> dict[str, Any]:
        return self.table.named(self.x(consensus))

    def prices(self, row_prices: Array) -> dict[str, Value]:
        return self._by_constraint(self._sign * row_prices / self._rows.norms, np.add)

    def violations(self, row_violations: Array) -> dict[str, Value]:
        amounts = self._by_constraint(row_violations * self._rows.norms, np.maximum)
        return {name: amount for name, amount in amounts.items() if np.any(amount)}

    def _by_constraint(self, values: Array, combine: np.ufunc) -> dict[str, Value]:
        found = self._rows.by_constraint(values, combine)
        return {name: found[name] for name in self.constraints if name in found}

    def active_bounds(self, consensus: Array) -> dict[str, str]:
        own, point = self._free_scaling, consensus[: self.free.size]
        above, below = point - own.marks[1], own.marks[2] - point
        for entry, grid in own.grids.items():
            if grid.texts:
                above[entry] = below[entry] = np.inf
        return {
            self.labels[self.free[entry]]: "lower" if above[entry] <= below[entry] else "upper"
            for entry in np.flatnonzero((np.minimum(above, below) <= ON_BOUND) & (own.lower < own.upper))
        }

    def fit(self, consensus: Array, reports: Sequence[Report]) -> dict[str, Any]:
        outputs = {block.name: report.outputs for block, report in zip(self.blocks, reports, strict=True)}
        return {"fit": self.compared(outputs)}

    def compared(self, outputs: Mapping[str, Values]) -> Fit | None:
        return compared(self.blocks, outputs)

    def limits(self, x: Array, outputs: Mapping[str, Values]) -> dict[str, Limit]:
        """How each constraint stands, in the user's units. One whose outputs are missing is left out."""
        return self.gauge.limits(x, outputs)

    def objective(self, x: Array, outputs: Mapping[str, Values]) -> float:
        """In the user's units and sign. NaN where it has no value."""
        return self.gauge.objective(x, outputs) + self._sign * self.penalties.value(x)

    def why_no_value(self, x: Array, outputs: Mapping[str, Values]) -> str | None:
        """A sentence on the first formula that has no value here, if there is one."""
        return self.gauge.fault(x, outputs)

    def finish(self, result: Result) -> Result:
        limits = self.limits(result.x, result.outputs)
        if not np.isnan(result.fun):
            # The solver knows the outputs' noise, so its verdict holds.
            for name, each in limits.items():
                met = name not in result.violations and not np.isnan(each.margin).any()
                limits[name] = replace(each, met=met)
        result = self._without_false_bounds(replace(result, constraints=limits))
        if result.fit is not None and not (result.success or result.fit.note):
            result = replace(result, fit=replace(result.fit, note=NOT_CONVERGED))
        # A MatrixProblem has a result of its own kind.
        return (
            in_its_terms(result) if (in_its_terms := getattr(self.problem, "_in_its_terms", None)) else result
        )

    def _without_false_bounds(self, result: Result) -> Result:
        """A log-scaled variable without a bound has a far one of ours, and an answer there is no optimum."""
        for entry in np.flatnonzero(self.log).tolist():
            side = result.active_bounds.get(label := self.labels[entry])
            if side and not 0 < (self.lower if side == "lower" else self.upper)[entry] < np.inf:
                active = {name: each for name, each in result.active_bounds.items() if name != label}
                result = replace(result, active_bounds=active)
                if result.success:
                    end = "0, which a log scale never reaches" if side == "lower" else "infinity"
                    message = f"The objective improves as {label} runs towards {end}. Give it a bound."
                    result = replace(result, status=Status.UNBOUNDED, message=message)
        return result


def fixed_values(scaling: Scaling) -> Array:
    return np.where(scaling.lower < scaling.upper, np.nan, scaling.start)


def _lowering(scaling: Scaling) -> Lowering:
    _, lower, upper = scaling.marks
    graph = Graph(scaling.scale.size, fixed_values(scaling), scaling.origin)
    return Lowering(graph, lower * scaling.scale, upper * scaling.scale)


def _rows_of(constraint: Constraint, expander: Expander, lowering: Lowering) -> Expanded:
    with blame(constraint.subject):
        rows = expander.relation(constraint.relation)
        return (
            rows
            if constraint.linear and (rows.body.columns < lowering.graph.size).all()
            else lowering.constraint(constraint.subject, rows)
        )


def rows_on_variables(
    constraints: Mapping[str, Constraint], scope: Scope, scaling: Scaling
) -> dict[str, Expanded]:
    """Of the constraints that need neither an output nor an entry, such as abs(x - y) <= 1."""
    size, lowering = scaling.scale.size, _lowering(scaling)
    expander = Expander(scope.resolver(OutputColumns(size, {}).of), lowering.graph)
    found = {
        name: each.draft if each.linear else _rows_of(each, expander, lowering)
        for name, each in constraints.items()
        if not each.outputs
    }
    return {name: rows for name, rows in found.items() if (rows.body.columns < size).all()}
