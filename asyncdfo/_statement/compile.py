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
    WiredProblem,
    compile_block,
    noise_notices,
    read_blocks,
)
from asyncdfo._statement.calibration.priors import read_priors
from asyncdfo._statement.cases import WEIGHT
from asyncdfo._statement.compiled import Chart, Compiled, fixed_values, rows_on_variables
from asyncdfo._statement.constraints.limits import Gauge
from asyncdfo._statement.constraints.reader import Constraint, Objective, Reader
from asyncdfo._statement.discrete.reading import narrow_to_grids
from asyncdfo._statement.language.syntax import Name, walk
from asyncdfo._statement.link_specs import names_by_case
from asyncdfo._statement.network import Network, read_network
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
    if isinstance(problem, WiredProblem):
        stated = list(problem.wired)
    else:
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
    goal = reader.with_priors(goal, priors, options, is_fit=any(each.misfit for each in stated))
    shared, used = _coupling(stated, [*constraints.values(), *([goal] if goal else [])], penalties)
    network = read_network(stated, scope)
    for name in (name for feed in network.feeds for name in feed.variables):
        used[table.columns[name]] = True
    # A user's prox needs all of its entries, so fixed ones stay in x̄, between their equal bounds.
    moves = scaling.lower < scaling.upper
    kept = (moves & used) | penalties.in_terms
    notices = [*getattr(problem, "notices", ()), *_idle_notice(table, moves & ~used), *moved]
    notices += _case_notices(scope, constraints, goal) if any(each.case for each in stated) else []
    if options.search == "global":
        _check_finite(table, kept & ~(np.isfinite(penalties.lower) & np.isfinite(penalties.upper)), options)
    blocks = _compile_blocks(stated, scaling, constraints, goal, set(summed), options, chart)
    blocks = _with_linked(blocks, network)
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
        network=network,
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


def _with_linked(blocks: tuple[CompiledBlock, ...], network: Network) -> tuple[CompiledBlock, ...]:
    """With the outputs and the files that links take from each."""
    if not network.feeds:
        return blocks
    if tabled := next((block.name for block in blocks if block.block.earlier), None):
        raise ProblemError(
            f"Block {tabled!r}: tables of `earlier` results cannot be used in a problem with links. Remove "
            "the key. The calls of earlier runs can be reused."
        )
    outputs, files = ({block.name: dict[str, None]() for block in blocks} for _ in range(2))
    for feed in network.feeds:
        for output in feed.outputs:
            outputs[str(output.block)][output.name] = None
        if feed.spec.file is not None:
            files[blocks[feed.sources[0]].name][feed.spec.file] = None
    return tuple(
        replace(block, linked_outputs=tuple(outputs[block.name]), linked_files=tuple(files[block.name]))
        for block in blocks
    )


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
    unused = [each.name for each in blocks if not (each.brief.weight or each.brief.outputs or each.is_source)]
    if not (names := [name for name in unused if name not in deferred]):
        return []
    return [f"Called, although neither the objective nor a constraint uses it: {checks.listed(names)}."]


def _prior_notice(blocks: Sequence[CompiledBlock], has_priors: bool) -> list[str]:
    terms = [(block.name, term.measured) for block in blocks if block.misfit for term in block.misfit.terms]
    bare = [f"{block}.{measured.name}" for block, measured in terms if not measured.has_sigma]
    said = "Against the priors, a measurement with no sigma counts as if that were 1 / weight, or 1"
    return (
        [f"{said}: {checks.listed(bare)}. State sigma to weigh them rightly."] if has_priors and bare else []
    )


def _case_notices(scope: Scope, constraints: Mapping[str, Constraint], goal: Objective | None) -> list[str]:
    """Two statements on cases that are allowed, and seldom meant."""
    notices = []
    for constraint in constraints.values():
        relation = constraint.relation
        cased = (name for name in names_by_case(relation.body) if len(scope.members(name)) > 1)
        if constraint.entries.size and np.array_equal(relation.low, relation.high):
            blocks = [each for each in scope.stated if np.isin(constraint.entries, each.entries).any()]
            if (name := next(cased, None)) and any(each.family != name.block for each in blocks):
                notices.append(
                    f"{constraint.subject} forces {name} to one value in all its cases. If it is meant to "
                    "pass a value on, state it under 'links', which go case by case."
                )
    bodies = [each.relation.body for each in constraints.values()] + ([goal.body] if goal else [])
    for node in (node for body in bodies for node in walk(body)):
        if getattr(node, "mean", False) or getattr(node, "function", "") == "std":
            names = [each for each in walk(node) if isinstance(each, Name) and each.block is not None]
            notices += [
                f"Block {name.block!r} takes 'weight' as a constant, so mean and std count its cases alike. "
                "To weigh them, write the weighted sum out, as in 0.3 * block.a.cost + 0.7 * block.b.cost."
                for name in names
                for case, member in scope.members(name).items()
                if case and WEIGHT in scope.blocks[str(member.block)].constants
            ]
    return list(dict.fromkeys(notices))


def _idle_notice(table: Variables, idle: Mask) -> list[str]:
    if not idle.any():
        return []
    labels = checks.listed(table.labels[entry] for entry in np.flatnonzero(idle))
    return [f"Kept at the start, since no block, constraint or regularizer uses it: {labels}."]
