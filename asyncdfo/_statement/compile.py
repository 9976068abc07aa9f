"""Compiles a problem to the canonical form, and carries answers back to the user's names and units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike

import numpy as np

from asyncdfo._admm.form import Form
from asyncdfo._base import checks
from asyncdfo._base.types import Array, Indices, Mask, Value, Values
from asyncdfo._messages import Brief
from asyncdfo._statement.blocks import (
    CompiledBlock,
    StatedBlock,
    check_cost,
    compile_block,
    noise_notices,
    read_blocks,
)
from asyncdfo._statement.constraints import (
    Constraint,
    ConstraintReader,
    Rows,
    blame,
    join,
    missing_output,
    stack,
)
from asyncdfo._statement.feasibility import check_feasible
from asyncdfo._statement.language.expand import Expanded, expand, select
from asyncdfo._statement.language.syntax import Name
from asyncdfo._statement.limits import measure_limits
from asyncdfo._statement.penalties import Penalties, read_penalties
from asyncdfo._statement.variables import (
    Scaling,
    Variables,
    choose_scaling,
    moved_notice,
    pick_values,
    read_variables,
)
from asyncdfo.errors import ProblemError
from asyncdfo.events import Layout
from asyncdfo.matrix import MatrixProblem, MatrixResult
from asyncdfo.options import Options
from asyncdfo.problem import Problem
from asyncdfo.result import Limit, Result

ON_BOUND = 1e-9
"""How near a bound an entry counts as on it, in scaled units."""


@dataclass(frozen=True)
class Compiled:
    """A `Statement`. Its columns are the entries of the user's x and then the coupled outputs."""

    problem: Problem
    options: Options
    blocks: tuple[CompiledBlock, ...]
    notices: tuple[str, ...]
    table: Variables
    penalties: Penalties
    constraints: Mapping[str, Constraint]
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
        return stack(self.expanded, self.kept, self.scaling.scale, self.scaling.start)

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
        return Form(
            layout=tuple(layout),
            scale=own.scale,
            start=own.start / own.scale,
            lower=own.lower / own.scale,
            upper=own.upper / own.scale,
            matrix=self._rows.matrix,
            low=self._rows.low,
            high=self._rows.high,
            l1=join([penalties.l1[self.free], padding]) * own.scale,
            ridge=join([penalties.ridge[self.free], padding]) * own.scale * own.scale,
            terms=tuple(replace(term, index=position[term.index]) for term in penalties.terms),
            constant=float(penalties.l1 @ np.abs(held) + (penalties.ridge * held) @ held / 2),
        )

    def with_outputs(self, outputs: Sequence[Values], scales: Sequence[Array]) -> "Compiled":
        size = count = len(self.labels)
        given = {block.name: values for block, values in zip(self.blocks, outputs, strict=True)}
        columns: dict[tuple[str, str], Indices] = {}
        starts, output_columns = [], []
        for block in self.blocks:
            check_cost(block, given[block.name])
            first = count
            for output in block.brief.outputs:
                if output in given[block.name]:
                    value = np.asarray(given[block.name][output], float)
                    place = np.arange(count, count := count + value.size)
                    columns[block.name, output] = place if value.ndim else place.reshape(())
                    starts.append(value.ravel())
            output_columns.append(np.arange(first, count))

        def resolve(name: Name) -> Indices:
            if name.block is None:
                return self.table.resolve(name)
            if (name.block, name.name) not in columns:
                raise missing_output(name, given[name.block])
            return select(columns[name.block, name.name], name)

        # Rows on variables alone stay first, so that they keep their numbers.
        expanded = dict(self.expanded)
        for name, constraint in self.constraints.items():
            if constraint.outputs:
                with blame(name):
                    expanded[name] = expand(constraint.relation, resolve)
        scaling = _extend(self.scaling.pick(np.arange(size)), join(starts), join(scales))
        kept = np.concatenate([self.kept[:size], np.ones(count - size, bool)])
        full = replace(
            self, scaling=scaling, kept=kept, expanded=expanded, output_columns=tuple(output_columns)
        )
        if not all(constraint.necessary for constraint in self.constraints.values()):
            full.check_rows()
        return full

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

    def variables(self, consensus: Array) -> dict[str, Value]:
        return pick_values(self.x(consensus), self.table.columns)

    def prices(self, row_prices: Array) -> dict[str, Value]:
        sign = -1.0 if self.options.maximize else 1.0
        return self._by_constraint(sign * row_prices / self._rows.norms)

    def violations(self, row_violations: Array) -> dict[str, Value]:
        amounts = self._by_constraint(row_violations * self._rows.norms)
        return {name: amount for name, amount in amounts.items() if np.any(amount)}

    def _by_constraint(self, values: Array) -> dict[str, Value]:
        found = self._rows.by_constraint(values)
        return {name: found[name] for name in self.constraints if name in found}

    def active_bounds(self, consensus: Array) -> dict[str, str]:
        own, point = self._free_scaling, consensus[: self.free.size]
        above, below = point - own.lower / own.scale, own.upper / own.scale - point
        return {
            self.labels[self.free[entry]]: "lower" if above[entry] <= below[entry] else "upper"
            for entry in np.flatnonzero((np.minimum(above, below) <= ON_BOUND) & (own.lower < own.upper))
        }

    def limits(self, x: Array, outputs: Mapping[str, Values]) -> dict[str, Limit]:
        """How each constraint stands, in the user's units. One whose outputs are missing is left out."""
        return measure_limits(self.constraints, self.table, x, outputs)

    def objective(self, x: Array, outputs: Mapping[str, Values]) -> float:
        """In the user's units and sign. NaN where it has no value."""
        if not all(outputs.get(block.name) for block in self.blocks):
            return np.nan
        costs = sum(float(outputs[block.name].get("cost", 0.0)) for block in self.blocks)
        return costs + (-1.0 if self.options.maximize else 1.0) * self.penalties.value(x)

    def finish(self, result: Result) -> Result:
        limits = self.limits(result.x, result.outputs)
        if not np.isnan(result.fun):
            # The solver knows the outputs' noise, so its verdict holds.
            limits = {name: replace(each, met=name not in result.violations) for name, each in limits.items()}
        result = replace(result, constraints=limits)
        return MatrixResult.of(result) if isinstance(self.problem, MatrixProblem) else result


def compile_problem(problem: Problem, options: Options, start: Array | None = None) -> Compiled:
    """Check all that can be checked without a call. `start` replaces the starts, but not the scales."""
    if not isinstance(problem, Problem):
        advice = (
            "A problem file is solved from the command line: asyncdfo run FILE."
            if isinstance(problem, str | PathLike)
            else "For a list of functions and their indices, use minimize."
        )
        raise ProblemError(f"Expected a Problem or a MatrixProblem, not {checks.show(problem)}. {advice}")
    table = read_variables(problem.variables)
    stated = read_blocks(problem.blocks, problem.pools, table)
    penalties = read_penalties(problem.regularizers, table)
    reader = ConstraintReader(table, stated)
    constraints = reader.read_all(problem.constraints)
    shared, used = _coupling(stated, constraints, penalties)
    scaling = choose_scaling(table, penalties.lower, penalties.upper)
    # A user's prox needs all of its entries, so fixed ones stay in x̄, between their equal bounds.
    moves = scaling.lower < scaling.upper
    kept = (moves & used) | penalties.in_terms
    notices = _idle_notice(table, moves & ~used)
    if start is None:
        notices += moved_notice(table, scaling.start)
    else:
        fresh = checks.spread(start, kept.size, "The point to resume from")
        scaling = replace(scaling, start=fresh.clip(scaling.lower, scaling.upper))
    outputs = _coupled_outputs(stated, constraints)
    blocks = tuple(
        compile_block(block, scaling, partial(Brief, number=number, outputs=outputs[number], options=options))
        for number, block in enumerate(stated)
    )
    compiled = Compiled(
        problem=problem,
        options=options,
        blocks=blocks,
        notices=(*notices, *noise_notices(blocks)),
        table=table,
        penalties=penalties,
        constraints=constraints,
        shared=shared,
        scaling=scaling,
        kept=kept,
        expanded={name: each.draft for name, each in constraints.items() if not each.outputs},
        output_columns=(np.zeros(0, np.intp),) * len(blocks),
    )
    _check_drafts(compiled, len(reader.stand_ins))
    return compiled


def _check_drafts(compiled: Compiled, stand_ins: int) -> None:
    """Outputs may take any value here, so only what no simulator could mend is refused."""
    replace(
        compiled,
        scaling=_extend(compiled.scaling, np.zeros(stand_ins), np.ones(stand_ins)),
        kept=np.concatenate([compiled.kept, np.ones(stand_ins, bool)]),
        expanded={name: each.draft for name, each in compiled.constraints.items() if each.necessary},
    ).check_rows()


def _extend(scaling: Scaling, start: Array, scale: Array) -> Scaling:
    """Add columns without bounds."""
    far = np.full(start.size, np.inf)
    return Scaling(
        join([scaling.scale, scale]),
        join([scaling.start, start]),
        join([scaling.lower, -far]),
        join([scaling.upper, far]),
    )


def _coupling(
    blocks: Sequence[StatedBlock], constraints: Mapping[str, Constraint], penalties: Penalties
) -> tuple[Mask, Mask]:
    """The entries of x that are shared, and those that anything uses."""
    size = penalties.l1.size
    takers = np.bincount(np.concatenate([block.entries for block in blocks]), minlength=size)
    shared = (takers > 1) | (penalties.l1 > 0) | (penalties.ridge > 0) | penalties.in_terms
    for constraint in constraints.values():
        body = constraint.draft.body
        shared[body.columns[(body.columns < size) & (body.values != 0)]] = True
    return shared, shared | (takers > 0)


def _coupled_outputs(
    blocks: Sequence[StatedBlock], constraints: Mapping[str, Constraint]
) -> list[tuple[str, ...]]:
    names: dict[str | None, dict[str, None]] = {block.name: {} for block in blocks}
    for constraint in constraints.values():
        for output in constraint.outputs:
            names[output.block][output.name] = None
    return [tuple(each) for each in names.values()]


def _idle_notice(table: Variables, idle: Mask) -> list[str]:
    if not idle.any():
        return []
    labels = checks.listed(table.labels[entry] for entry in np.flatnonzero(idle))
    return [f"Kept at the start, since no block, constraint or regularizer uses it: {labels}."]
