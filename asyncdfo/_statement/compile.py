"""Checks a problem before any call, and compiles it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike

import numpy as np

from asyncdfo._base import checks
from asyncdfo._base.types import Array, Mask
from asyncdfo._messages import Brief
from asyncdfo._statement.blocks import (
    CompiledBlock,
    StatedBlock,
    compile_block,
    noise_notices,
    read_blocks,
)
from asyncdfo._statement.calibration.priors import read_priors
from asyncdfo._statement.compiled import Chart, Compiled, fixed_values, rows_on_variables
from asyncdfo._statement.constraints.limits import Gauge
from asyncdfo._statement.constraints.reader import Constraint, Objective, Reader
from asyncdfo._statement.discrete.reading import narrow_to_grids
from asyncdfo._statement.penalties import Penalties, read_penalties
from asyncdfo._statement.predictions import deferred_blocks, read_predictions
from asyncdfo._statement.scope import Scope
from asyncdfo._statement.variables import (
    Scaling,
    Variables,
    choose_scaling,
    moved_notice,
    read_variables,
)
from asyncdfo.errors import ProblemError
from asyncdfo.options import Options
from asyncdfo.problem import Problem

__all__ = ["Compiled", "NotedProblem", "compile_problem"]

AUDIT_TRIES = 5
"""A global search leaves the audit a call for each input and this many more, up to a fifth of its budget."""


@dataclass(frozen=True, kw_only=True)
class NotedProblem(Problem):
    """A problem that was translated from another form."""

    notices: tuple[str, ...] = ()
    """What the user should know about the translation."""


def compile_problem(
    problem: Problem,
    options: Options,
    start: Array | None = None,
    held: Mask | None = None,
    chart: Chart | None = None,
) -> Compiled:
    """Check all that can be checked without a call.

    `start` replaces the starts, but not the scales. The entries in `held` are then fixed where they start.
    With a `chart`, the blocks keep the weights and the coupled outputs that they have when nothing is held.
    """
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
    narrow_to_grids(table.grids, penalties.lower, penalties.upper, table.labels)
    priors = read_priors(problem.variables, table)
    scaling = choose_scaling(table, penalties.lower, penalties.upper)
    if chart is not None:
        table, origin = (
            replace(table, log=chart.log),
            np.where(chart.log & (scaling.lower < scaling.upper), scaling.start, np.nan),
        )
        scaling = replace(scaling, scale=chart.scale, origin=origin if chart.log.any() else None)
    scope = Scope(table, stated)
    moved = moved_notice(table, scaling.start) if start is None else []
    if start is not None:
        scaling = scaling.starting_at(checks.spread(start, scaling.start.size, "The point to resume from"))
    fixed_as_stated = fixed_values(scaling)
    if held is not None:
        scaling = scaling.holding(held)
        penalties.lower[held] = penalties.upper[held] = scaling.start[held]
    reader = Reader(scope, fixed_values(scaling) if chart is None else fixed_as_stated)
    constraints, goal = reader.constraints(problem.constraints), reader.objective(problem.objective)
    predictions = read_predictions(
        problem.predictions, scope, Reader(scope, fixed_values(scaling)), constraints
    )
    deferred = deferred_blocks(stated, predictions, scope, constraints, goal)
    summed = tuple(each.name for each in stated if goal is None and each.name not in deferred)
    goal = reader.with_priors(goal, priors, -1.0 if options.maximize else 1.0)
    shared, used = _coupling(stated, [*constraints.values(), *([goal] if goal else [])], penalties)
    # A user's prox needs all of its entries, so fixed ones stay in x̄, between their equal bounds.
    moves = scaling.lower < scaling.upper
    kept = (moves & used) | penalties.in_terms
    notices = [*getattr(problem, "notices", ()), *_idle_notice(table, moves & ~used), *moved]
    if options.search == "global":
        _check_finite(table, kept & ~(np.isfinite(penalties.lower) & np.isfinite(penalties.upper)), options)
    blocks = _compile_blocks(stated, scaling, constraints, goal, set(summed), options, chart)
    compiled = Compiled(
        problem=problem,
        options=options,
        blocks=blocks,
        notices=(
            *notices,
            *noise_notices(blocks),
            *_gap_notice(blocks),
            *_unused_notice(blocks, deferred),
            *_prior_notice(blocks, priors is not None),
        ),
        scope=scope,
        gauge=Gauge(scope, constraints, goal, summed),
        goal=goal,
        summed=summed,
        predictions=predictions,
        deferred=deferred,
        penalties=penalties,
        constraints=constraints,
        shared=shared,
        scaling=scaling,
        kept=kept,
        expanded=rows_on_variables(constraints, scope, scaling),
        output_columns=(np.zeros(0, np.intp),) * len(blocks),
    )
    if held is not None:
        limits = compiled.limits(scaling.start, {}).items()
        met = (name for name, limit in limits if limit.met and not moves[constraints[name].entries].any())
        compiled = replace(compiled, met=frozenset(met))
    _check_drafts(compiled, len(reader.stand_ins))
    if compiled.is_wide:
        return replace(compiled, blocks=tuple(replace(block, is_wide=True) for block in blocks))
    return compiled


def _check_finite(table: Variables, unbounded: Mask, options: Options) -> None:
    if labels := [repr(table.labels[entry]) for entry in np.flatnonzero(unbounded)]:
        others = f" So do {checks.listed(labels[1:])}." if labels[1:] else ""
        raise ProblemError(
            f"Variable {labels[0]} needs a lower and an upper bound, since a global search covers all that "
            f"lies between them.{others} Add them, or remove the option 'search'."
        )
    if options.max_evals is None:
        raise ProblemError(
            "A global search runs until it has no calls left, so it needs the option 'max_evals'. Start "
            "with 100 for each input of the block that has the most inputs."
        )


def _check_drafts(compiled: Compiled, stand_ins: int) -> None:
    """Outputs may take any value here, so only what no simulator could mend is refused."""
    replace(
        compiled,
        scaling=compiled.scaling.without_logs().extended(np.zeros(stand_ins), np.ones(stand_ins)),
        kept=np.concatenate([compiled.kept, np.ones(stand_ins, bool)]),
        expanded={name: each.draft for name, each in compiled.constraints.items() if each.necessary},
    ).check_rows()
    if not all(compiled.constraints[name].linear for name in compiled.expanded):
        compiled.check_rows()


def _coupling(
    blocks: Sequence[StatedBlock], statements: Sequence[Constraint | Objective], penalties: Penalties
) -> tuple[Mask, Mask]:
    """The entries of x that are shared, and those that anything uses."""
    takers = np.bincount(np.concatenate([block.entries for block in blocks]), minlength=penalties.l1.size)
    shared = (takers > 1) | (penalties.l1 > 0) | (penalties.ridge > 0) | penalties.in_terms
    for statement in statements:
        shared[statement.entries] = True
    return shared, shared | (takers > 0)


def _compile_blocks(
    stated: Sequence[StatedBlock],
    scaling: Scaling,
    constraints: Mapping[str, Constraint],
    goal: Objective | None,
    summed: Collection[str],
    options: Options,
    chart: Chart | None,
) -> tuple[CompiledBlock, ...]:
    coupled: dict[str | None, dict[str, None]] = {block.name: {} for block in stated}
    for outputs in (*(each.outputs for each in constraints.values()), goal.coupled if goal else ()):
        for output in outputs:
            coupled[output.block][output.name] = None
    blocks = []
    for number, block in enumerate(stated):
        weight = 1.0 if block.name in summed else goal.weights.get(block.name, 0.0) if goal else 0.0
        if options.maximize and block.name in summed and block.misfit is not None:
            raise ProblemError(
                f"Block {block.name!r} has measurements, and 'maximize' would seek the worst fit. "
                "Remove it, or state an objective."
            )
        brief = partial(
            Brief, number=number, outputs=tuple(coupled[block.name]), options=options, weight=weight
        )
        if chart is not None:
            brief = partial(brief, log_outputs=chart.log_outputs.get(number, ()))
        if options.search == "global" and options.preset == "default":
            kept = min(block.entries.size + AUDIT_TRIES, (options.max_evals or 0) // 5)
            brief = partial(brief, kept_for_audit=kept)
        blocks.append(compile_block(block, scaling, brief))
    return tuple(blocks)


def _gap_notice(blocks: Sequence[CompiledBlock]) -> list[str]:
    gaps = [
        f"{count:,} of {total:,} in {block.name}.{name}"
        for block in blocks
        for name, count, total in block.observations.gaps
    ]
    return (
        [f"Measurements left out because they are missing or have weight 0: {checks.listed(gaps)}."]
        if gaps
        else []
    )


def _unused_notice(blocks: Sequence[CompiledBlock], deferred: Collection[str]) -> list[str]:
    unused = [block.name for block in blocks if not (block.brief.weight or block.brief.outputs)]
    kinds = {
        "Called, although neither the objective nor a constraint uses it": [
            n for n in unused if n not in deferred
        ],
        "Called only at the answer, and no part of the objective": [n for n in unused if n in deferred],
    }
    return [f"{what}: {checks.listed(names)}." for what, names in kinds.items() if names]


def _prior_notice(blocks: Sequence[CompiledBlock], has_priors: bool) -> list[str]:
    terms = [(block.name, term.measured) for block in blocks if block.misfit for term in block.misfit.terms]
    bare = [f"{block}.{measured.name}" for block, measured in terms if not measured.has_sigma]
    said = "Against the priors, a measurement with no sigma counts as if that were 1 / weight, or 1"
    return (
        [f"{said}: {checks.listed(bare)}. State sigma to weigh them rightly."] if has_priors and bare else []
    )


def _idle_notice(table: Variables, idle: Mask) -> list[str]:
    if not idle.any():
        return []
    labels = checks.listed(table.labels[entry] for entry in np.flatnonzero(idle))
    return [f"Kept at the start, since no block, constraint or regularizer uses it: {labels}."]
