"""What earlier calls save: after no change, a moved limit or a changed simulator, and along a curve."""

import re
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import asyncdfo
from asyncdfo import Block, Call, Command, Problem, Reading, Result, Variable
from benchmarks import standalone
from benchmarks.findings import Findings, Table, Target, at_most, figure, geometric_mean
from benchmarks.meter import Task
from benchmarks.ours import as_problem
from benchmarks.problems import FLOWSHEETS, SMOOTH, Case
from benchmarks.problems.case import Array

REACTOR = Path(__file__).parents[1] / "simulators" / "williams_otto.py"
ACCURACY = 1e-4
"""How much worse than a fresh run's an objective may be, relative to that or to 1."""
_LIMIT = re.compile(r"(.*[<>=]= )(.+)")


def _stated(task: Task) -> Problem:
    smooth = isinstance(task, Case)
    functions: list[Any] = [
        each[0] for each in (task.terms if isinstance(task, Case) else task.units.values())
    ]

    async def call(block: int, inputs: Array) -> Any:
        return functions[block](inputs) if smooth else functions[block](*inputs.tolist())

    return as_problem(task, call)


def _plant() -> Problem:
    units = {"north": "2105 1.8275 {b1}", "south": "1600 1.5 {b2}", "east": "2800 2.2 {b3}"}
    return Problem(
        {"T": Variable(75, 70, 100)} | {name: Variable(3, 2, 7) for name in ("b1", "b2", "b3")},
        {
            name: Block(Command([sys.executable, str(REACTOR), *words.split(), "{T}"]))
            for name, words in units.items()
        },
        {"supply": "b1 + b2 + b3 <= 12"},
        objective="-north.cost - south.cost - east.cost",
    )


def problems(quick: bool) -> Iterator[tuple[str, Problem]]:
    for task in (*FLOWSHEETS[:2], SMOOTH[0]) if quick else (*FLOWSHEETS, *SMOOTH):
        yield task.name, _stated(task)
    if not quick:
        yield "plant", _plant()


def _binding(problem: Problem, answer: Result) -> tuple[Problem, str, float]:
    """The dearest limit that is not zero. Without one, the first variable gets a floor that binds."""
    limits = {name: float(text.split()[-1]) for name, text in problem.constraints.items()}
    worth = {name: abs(float(answer.prices[name]) * limit) for name, limit in limits.items()}
    if any(each > 1e-6 for each in worth.values()):
        name = max(worth, key=worth.__getitem__)
        return problem, name, limits[name]
    name, value = next(iter(answer.variables)), float(answer.x[0])
    limit = value + 0.2 * max(abs(value), 1.0)
    return (
        replace(problem, constraints={**problem.constraints, "floor": f"{name} >= {limit!r}"}),
        "floor",
        limit,
    )


def _moved(problem: Problem, name: str, limit: float) -> Problem:
    text = _LIMIT.sub(rf"\g<1>{limit!r}", problem.constraints[name])
    return replace(problem, constraints={**problem.constraints, name: text})


class _Dearer:
    """A simulator with a cost that is 10% higher, and that rises by a tenth with its first input."""

    def __init__(self, simulator: Any) -> None:
        self.inner = simulator

    async def evaluate(self, call: Call) -> Reading:
        if isinstance(self.inner, Command):
            given = dict((await self.inner.evaluate(call)).outputs)
        else:
            returned = await self.inner(**call.inputs)
            given = returned if isinstance(returned, dict) else {"cost": returned}
        first = float(next(iter(call.inputs.values())))
        return Reading(given | {"cost": float(1.1 * given.get("cost", 0.0) + 0.1 * first)})


def _changed(problem: Problem) -> Problem:
    name, block = next(iter(problem.blocks.items()))
    inputs = block.inputs or ["b1", "T"]
    return replace(problem, blocks={**problem.blocks, name: Block(_Dearer(block.simulator), inputs=inputs)})


def _as_good(ours: Result, fresh: Result) -> bool:
    return not fresh.success or (ours.success and ours.fun - fresh.fun <= ACCURACY * max(abs(fresh.fun), 1))


def _measure(problem: Problem, folder: Path) -> tuple[list[float], bool]:
    """The figures of the table, and whether every answer was as good as a fresh run's."""
    first = asyncdfo.solve(problem, folder=folder / "first")
    # With another seed, the earlier answer does not simply stand: the solver must find it again.
    again, searched = (asyncdfo.solve(problem, reuse=first, seed=seed) for seed in (0, 1))
    changed, changed_fresh = (asyncdfo.solve(_changed(problem), reuse=reuse) for reuse in (first, ()))
    limited, name, limit = _binding(problem, first)
    base = first if limited is problem else asyncdfo.solve(limited, folder=folder / "limited")
    # Towards more room, where the problem is sure to stay feasible.
    way = -0.1 * abs(limit) if ">=" in limited.constraints[name] else 0.1 * abs(limit)
    moved, fresh = (asyncdfo.solve(_moved(limited, name, limit + way), reuse=reuse) for reuse in (base, ()))
    curve = asyncdfo.vary(limited, name, limit + way * np.linspace(0, 2, 9))
    figures = [
        float(again.nfev.max()),
        float(searched.nfev.max()),
        # No call counts as one, or it would make a geometric mean zero.
        moved.nfev.max(initial=1) / fresh.nfev.max(),
        changed.nfev[1:].max(initial=1) / changed_fresh.nfev[1:].max(),
        max(curve.calls.values()) / base.nfev.max(),
    ]
    pairs = (searched, first), (changed, changed_fresh), (moved, fresh), (curve.points[4], fresh)
    return figures, curve.success and all(_as_good(*pair) for pair in pairs)


def savings(quick: bool) -> Findings:
    rows, measured, sound = [], [], 0
    for name, problem in problems(quick):
        standalone.progress(name)
        with tempfile.TemporaryDirectory() as folder:
            figures, as_good = _measure(problem, Path(folder))
        measured.append(figures)
        sound += as_good
        rows.append(
            [
                name,
                *(f"{calls:.0f}" for calls in figures[:2]),
                *map(figure, figures[2:]),
                "yes" if as_good else "NO",
            ]
        )
    again, _, *ratios = np.transpose(measured)
    moved, changed, curve = map(geometric_mean, ratios)
    targets = [
        at_most("the same problem again: most new calls", again.max(), 2, ".0f"),
        at_most("a limit moved by 10%: calls over a fresh run's (geometric mean)", moved, 0.4),
        at_most("one simulator changed: the others' calls over a fresh run's (geometric mean)", changed, 0.5),
        at_most("a curve of nine points: calls over one run's (geometric mean)", curve, 4),
        Target("answers as good as fresh runs'", f"all {len(rows)}", str(sound), sound == len(rows)),
    ]
    header = [
        "new calls",
        "again",
        "with another seed",
        "limit moved",
        "simulator changed",
        "curve of nine",
        "as good",
    ]
    names = "reuse again", "reuse limit", "reuse simulator", "reuse curve"
    page = {name: [target.measured, ""] for name, target in zip(names, targets, strict=False)}
    return Findings([Table(header, rows)], targets, page)


async def _bowl(x: Array) -> float:
    return float(np.sum((x - 0.3) ** 2))


def _seconds_to_reuse(calls: int, folder: Path) -> float:
    """The calls are added to a journal in its documented format, since no short run would make them."""
    solve = partial(asyncdfo.minimize, _bowl, np.zeros(4), bounds=[(-1, 1)] * 4)
    solve(folder=folder / "long", max_evals=1)
    with open(folder / "long" / "journal.jsonl", "a", encoding="ascii") as journal:
        for number, x in enumerate(np.random.default_rng(0).uniform(-1, 1, (calls - 1, 4)), 2):
            journal.write(
                f'{{"type":"call","block":0,"number":{number},"started":0,"time":0,"inputs":[{x.tolist()}],'
                f'"outputs":{{"cost":{float(np.sum((x - 0.3) ** 2))}}}}}\n'
            )
    began = time.process_time()
    result = solve(folder=folder / "next", reuse=folder / "long")
    seconds = time.process_time() - began
    if not (result.success and any(f"{calls:,} for" in notice for notice in result.history.notices)):
        raise RuntimeError(f"The run did not reuse {calls:,} calls and converge: {result}")
    return seconds


def long(quick: bool) -> Findings:
    sizes, seconds = (1_000, 10_000) if quick else (10_000, 100_000), []
    for calls in sizes:
        with tempfile.TemporaryDirectory() as folder:
            seconds.append(_seconds_to_reuse(calls, Path(folder)))
    target = at_most(
        f"time to reuse {sizes[1]:,} calls over {sizes[0]:,}", seconds[1] / seconds[0], 12, ".1f"
    )
    rows = [[f"{calls:,}", figure(taken)] for calls, taken in zip(sizes, seconds, strict=True)]
    return Findings(
        [Table(["calls reused", "seconds"], rows)], [target], {"reuse long": [target.measured, ""]}
    )


if __name__ == "__main__":
    standalone.main("reuse", {"savings": savings, "long": long})
