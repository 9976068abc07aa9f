"""asyncdfo on a Meter, with its default options."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import trio
from trio.testing import MockClock

import asyncdfo
from asyncdfo.events import Iterate
from benchmarks.meter import Limits, Measurement, Meter, Task
from benchmarks.problems import Case
from benchmarks.problems.case import Array
from benchmarks.problems.flowsheet import Row


def run_minimize(case: Case, limits: Limits, *, threads: bool = False, **options: Any) -> Measurement:
    """Through `minimize`. The blocks are plain functions in its thread pool, or else async functions."""
    meter = Meter(case, limits)

    async def call(block: int, inputs: Array) -> Any:
        return meter.call(block, inputs)

    result = asyncdfo.minimize(
        [(partial(meter.call if threads else call, k), indices) for k, indices in enumerate(meter.indices)],
        case.x0,
        bounds=case.bounds,
        constraints=case.constraints,
        smooth=case.smooth,
        callback=lambda iterate: meter.judge(iterate.x),
        **options,
    )
    return _concluded(meter, result)


def run_on_clock(task: Task, limits: Limits, **options: Any) -> Measurement:
    """Through `Problem`, on a virtual clock on which every call takes one unit."""
    meter = Meter(task, limits)
    clock = MockClock(autojump_threshold=0)
    rounds: int | None = None

    async def call(block: int, inputs: Array) -> Any:
        await trio.sleep(1)
        return meter.call(block, inputs)

    def watch(iterate: Iterate) -> None:
        nonlocal rounds
        if meter.reached is None:
            rounds = round(clock.current_time())
        meter.judge(iterate.x)

    solve = partial(asyncdfo.solve_async, as_problem(task, call), callback=watch, **options)
    result = trio.run(solve, clock=clock)
    if meter.reached is None:
        rounds = round(clock.current_time())
    measured = _concluded(meter, result)
    return replace(measured, rounds=None if measured.reached is None else rounds)


def as_problem(task: Task, call: Callable[[int, Array], Awaitable[Any]]) -> asyncdfo.Problem:
    """The task stated by name. `call` gets the number of a block and its inputs."""
    if isinstance(task, Case):
        names = [f"x{index}" for index in range(len(task.x0))]
        inputs = {f"term{k}": [names[i] for i in indices] for k, (_, indices) in enumerate(task.terms)}
        rows = _linear_rows(task, names)
    else:
        names, rows = list(task.variables), list(task.rows)
        inputs = {unit: list(taken) for unit, (_, taken) in task.units.items()}

    def block(number: int, taken: Sequence[str]) -> asyncdfo.Block:
        async def simulator(**values: float) -> Any:
            return await call(number, np.array([values[name] for name in taken]))

        return asyncdfo.Block(simulator, inputs=taken, smooth=task.smooth)

    ranges = zip(names, task.x0, *task.box(), strict=True)
    return asyncdfo.Problem(
        {name: asyncdfo.Variable(start, lower, upper) for name, start, lower, upper in ranges},
        {unit: block(number, taken) for number, (unit, taken) in enumerate(inputs.items())},
        {f"row{number}": str(row) for number, row in enumerate(rows)},
    )


def _linear_rows(case: Case, names: Sequence[str]) -> list[Row]:
    rows = []
    for constraint in case.constraints:
        sides = np.asarray(constraint.A).tolist(), constraint.lb.tolist(), constraint.ub.tolist()
        for row, low, high in zip(*sides, strict=True):
            weights = {name: weight for name, weight in zip(names, row, strict=True) if weight}
            both = [Row(weights, ">=", low), Row(weights, "<=", high)]
            rows += [Row(weights, "==", low)] if low == high else [r for r in both if math.isfinite(r.limit)]
    return rows


def _concluded(meter: Meter, result: asyncdfo.Result) -> Measurement:
    if result.status is asyncdfo.Status.INTERRUPTED:
        raise KeyboardInterrupt
    measured = meter.read()
    ended_solved = meter.task.solved(result.x)
    return replace(
        measured,
        reached=measured.spent if measured.reached is None and ended_solved else measured.reached,
        status=str(result.status),
        success=result.success,
        ended_solved=ended_solved,
    )
