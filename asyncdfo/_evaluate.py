"""The entry point `evaluate`: one point, with no search."""

import math
import os
import re
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from asyncdfo._api import folder_path
from asyncdfo._base import checks
from asyncdfo._base.spelling import suggest
from asyncdfo._base.types import Array, Indices
from asyncdfo._inference.chain import Formulas
from asyncdfo._jobs.settings import temporary_folder
from asyncdfo._local.event_loop import run_blocking
from asyncdfo._session.call_log import Keeping
from asyncdfo._session.probing import ChainPass, Plan, Probing, Trial
from asyncdfo._statement.blocks import CompiledBlock, check_cost
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.discrete.reading import choice_among
from asyncdfo._statement.variables import moved_notice
from asyncdfo.errors import ProblemError, SimulatorError
from asyncdfo.evaluation import Evaluation
from asyncdfo.events import Event
from asyncdfo.options import build_options, given_options
from asyncdfo.problem import Problem

_ENTRY = re.compile(r"(.+?)\s*\[\s*(-?\d{1,18})\s*\]")
_DIAGNOSES = 3
"""Failures that are told in full. Hundreds of blocks tend to fail alike."""


def evaluate(
    problem: Problem,
    values: Mapping[str, ArrayLike] | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    **options: Any,
) -> Evaluation:
    """Call every block once, at the start or at `values`. Links are followed, and their loops converged.

    Args:
        values: Values in place of the starts, by names such as "T", "flow" or "flow[2]".
        folder: Where to keep the calls, for a run to reuse.
        scheduler: The address of a Dask scheduler, or a `distributed.Client`, to run the calls on.
        options: As for `solve`. Those that matter here are `workers`, `maximize` and `keep_folders`.

    Raises:
        SimulatorError: A block gave no value. The error's `result` holds what the others gave.
    """
    compiled = compile_problem(problem, build_options(given_options(options)))
    x = point_of(compiled, {} if values is None else values)
    if folder is not None:
        path = folder_path(folder)
        return evaluate_at(compiled, x, path / "calls", scheduler, Keeping(path, "evaluate"))
    path = temporary_folder(problem, "asyncdfo-evaluate-")
    try:
        evaluation = evaluate_at(compiled, x, path / "calls", scheduler)
    finally:
        for made in (path / "calls", path):
            with suppress(OSError):
                made.rmdir()
    if not compiled.options.keep_folders:
        shutil.rmtree(path, ignore_errors=True)
    return evaluation


def point_of(compiled: Compiled, values: Mapping[str, ArrayLike]) -> Array:
    """The stated start, with these values in their places. One that is not allowed is refused, not moved."""
    x = compiled.table.start.copy()
    for name, value in checks.named(values, "The values").items():
        entries = _entries(compiled, name).ravel()
        if (grid := compiled.table.grids.get(int(entries[0]))) and grid.texts:
            x[entries] = choice_among(grid, value, f"The value of {name!r}")
            continue
        x[entries] = checks.spread(value, entries.size, f"The value of {name!r}")
        for entry in entries.tolist():
            if (grid := compiled.table.grids.get(entry)) and not grid.has(x[entry]):
                raise ProblemError(
                    f"{compiled.labels[entry]} must be {grid}, not {float(x[entry])!r}. The nearest is "
                    f"{grid.given(grid.nearest(x[entry]))!r}."
                )
            _check_bounds(
                compiled.labels[entry], *map(float, (x[entry], compiled.lower[entry], compiled.upper[entry]))
            )
    return x


def _entries(compiled: Compiled, name: str) -> Indices:
    columns = compiled.table.columns
    if name in columns:
        return columns[name]
    indexed = _ENTRY.fullmatch(name)
    if indexed is None or indexed[1] not in columns:
        unknown = indexed[1] if indexed else name
        raise ProblemError(f"There is no variable {unknown!r}. {suggest(unknown, columns)}")
    entries, index = columns[indexed[1]], int(indexed[2])
    if not entries.ndim:
        raise ProblemError(f"There is no {name}: {indexed[1]!r} is a single number, so it takes no index.")
    if not -entries.size <= index < entries.size:
        raise ProblemError(f"There is no {name}: the entries are numbered 0 to {entries.size - 1}.")
    return np.asarray(entries[index])


def _check_bounds(label: str, value: float, lower: float, upper: float) -> None:
    if lower <= value <= upper:
        return
    if lower == upper:
        raise ProblemError(f"{label} is fixed at {lower!r}. To try {value!r}, change its bounds.")
    fault = f"below its lower bound of {lower!r}" if value < lower else f"above its upper bound of {upper!r}"
    raise ProblemError(f"{label} = {value!r} is {fault}. Choose another value, or move the bound.")


def evaluate_at(
    stated: Compiled,
    x: Array,
    workspace: Path,
    scheduler: Any,
    keeping: Keeping | None = None,
    on_event: Callable[[Event], None] = lambda event: None,
) -> Evaluation:
    """The calls keep their folders in `workspace`."""
    asked, x = replace(stated.table, start=x), stated.scaling.starting_at(x).start
    compiled = compile_problem(stated.problem, stated.options, x)
    probing = partial(Probing, compiled, workspace=workspace, scheduler=scheduler, keeping=keeping)
    probing = partial(probing, on_done=lambda number: None, on_event=on_event)
    if compiled.network.feeds:
        first = ChainPass(compiled, x, converge=True)
        run_blocking(probing((), 0, first=first))
        return _along_links(compiled, x, first, moved_notice(asked, x))
    found: dict[str, Trial] = {}

    def plan(block: CompiledBlock) -> Plan:
        found[block.name] = yield block.start

    tries = 1 + max(block.block.retries for block in compiled.blocks)
    plans = [plan(block) for block in compiled.blocks]
    run_blocking(probing(plans, tries))
    trials = {block.name: found[block.name] for block in compiled.blocks}
    evaluation = _gather(compiled, x, trials, [*moved_notice(asked, x), *_roundings(compiled.blocks, trials)])
    return _unless_failed(evaluation, {name: each.error for name, each in trials.items() if not each.reading})


def _along_links(compiled: Compiled, x: Array, first: ChainPass, notices: Sequence[str]) -> Evaluation:
    at, names = first.at, [block.name for block in compiled.blocks]
    trials = {
        name: Trial(block.start, 0.0, at.reading(number))
        for number, (name, block) in enumerate(zip(names, compiled.blocks, strict=True))
    }
    evaluation = replace(
        _gather(compiled, x, trials, [*notices, *_roundings(compiled.blocks, trials)]),
        calls=dict(zip(names, first.calls.counts, strict=True)),
        failures=dict(zip(names, first.calls.failures, strict=True)),
        links=first.chain.links(at),
    )
    failures = {names[number]: error for number, error in at.failures.items()}
    return _unless_failed(evaluation, failures, list(at.faults.values()))


def _unless_failed(
    evaluation: Evaluation, failures: Mapping[str, str], faults: Sequence[str] = ()
) -> Evaluation:
    """`faults` tell of links and loops that kept blocks from having a value."""
    causes = [f"Block {name!r} gave no value: {error}" for name, error in failures.items()][:_DIAGNOSES]
    if others := list(failures)[_DIAGNOSES:]:
        causes.append(f"Nor did {checks.listed(map(repr, others))}.")
    if causes := [*causes, *faults[:_DIAGNOSES]]:
        error = SimulatorError("\n".join(causes))
        error.result = evaluation
        raise error
    return evaluation


def _roundings(blocks: Sequence[CompiledBlock], trials: Mapping[str, Trial]) -> list[str]:
    rounded: dict[str, None] = {}
    for block in blocks:
        if (reading := trials[block.name].reading) is not None and reading.inputs is not None:
            for name, asked in block.inputs(trials[block.name].point).items():
                if not np.array_equal(used := reading.inputs[name], asked):
                    rounded[f"{name} = {checks.show(np.asarray(used).tolist())} in {block.name!r}"] = None
    return [f"The format of an input deck rounded these inputs: {checks.listed(rounded)}."] if rounded else []


def _gather(compiled: Compiled, x: Array, trials: Mapping[str, Trial], notices: Sequence[str]) -> Evaluation:
    outputs = {name: trial.reading.outputs for name, trial in trials.items() if trial.reading}
    whole = len(outputs) == len(trials)
    for block in compiled.blocks:
        check_cost(block, outputs.get(block.name, {}))
    constraints = compiled.limits(x, outputs) if whole else {}
    if whole and (fault := compiled.why_no_value(x, outputs)):
        notices = [fault, *notices]
    return Evaluation(
        x=x,
        variables=compiled.table.named(x),
        fun=compiled.objective(x, outputs) if whole else math.nan,
        outputs=outputs,
        constraints=constraints,
        feasible=whole and all(limit.met for limit in constraints.values()),
        calls={name: trial.calls for name, trial in trials.items()},
        failures={name: trial.calls - (name in outputs) for name, trial in trials.items()},
        maximize=compiled.options.maximize,
        notices=tuple(notices),
        fit=compiled.compared(outputs),
        predictions=Formulas(compiled, x, outputs).predicted() if compiled.predictions else {},
    )
