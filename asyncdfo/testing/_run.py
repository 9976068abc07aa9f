"""Solves a generated problem and keeps every event."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from asyncdfo._api import solve
from asyncdfo._base.types import Array
from asyncdfo._statement.blocks import as_block
from asyncdfo._statement.indexed import indexed_problem
from asyncdfo.adapters import as_simulator
from asyncdfo.events import Event
from asyncdfo.problem import Block, Problem
from asyncdfo.regularizers import L1, Ridge
from asyncdfo.result import Result
from asyncdfo.simulator import Call, Reading, Simulator
from asyncdfo.testing._case import Case, Term
from asyncdfo.testing._system import System, Unit


@dataclass(frozen=True)
class Run:
    case: Case
    events: tuple[Event, ...] = field(repr=False)
    result: Result
    digits: int | None = None


@dataclass(frozen=True)
class SystemRun:
    system: System
    events: tuple[Event, ...] = field(repr=False)
    result: Result


def record(
    case: Case,
    *,
    wrap: Callable[[Term], Block | Simulator | Callable[..., Any]] | None = None,
    delays: Sequence[int] = (),
    digits: int | None = None,
    **options: Any,
) -> Run:
    """Solve the case with these keywords of `solve`.

    `wrap(term)` gives what to run in place of the term itself. Its one input is the vector "x". Without
    it, `digits` rounds every output to that many significant digits.
    """
    if digits is not None and wrap is None:
        wrap = partial(_Rounded, digits=digits)
    terms = [(_block(term, number, wrap, delays), term.index) for number, term in enumerate(case.terms)]
    at = np.flatnonzero(case.l1 + case.ridge)
    problem = indexed_problem(
        terms,
        case.x0,
        bounds=Bounds(case.lower, case.upper),
        objective=_objective(case),
        constraints={
            **case.constraints,
            **{name: f"{cap} <= {most}" for name, (cap, most) in case.caps.items()},
        },
        log=case.log,
        smooth=[term.smooth for term in case.terms],
        regularizers=[(L1(case.l1[at]), at), (Ridge(case.ridge[at]), at)] if at.size else [],
    )
    if case.steps is not None:
        problem = replace(problem, variables={"x": replace(problem.variables["x"], step=case.steps)})
    events: list[Event] = []
    result = solve(problem, on_event=events.append, maximize=case.maximize, **options)
    return Run(case, tuple(events), result, digits)


def record_system(
    system: System,
    *,
    wrap: Callable[[Unit], Block | Simulator | Callable[..., Any]] | None = None,
    delays: Sequence[int] = (),
    **options: Any,
) -> SystemRun:
    """As `record`. What `wrap(unit)` gives gets the unit's variables and links by name."""
    blocks = {
        name: replace(_block(unit, number, wrap, delays), inputs=unit.variables, links=unit.links)
        for number, (name, unit) in enumerate(system.units.items())
    }
    problem = Problem(system.variables, blocks, {"level": f"{list(blocks)[-1]}.level <= {system.limit!r}"})
    events: list[Event] = []
    result = solve(problem, on_event=events.append, **options)
    return SystemRun(system, tuple(events), result)


def _block(box: Any, number: int, wrap: Callable[[Any], Any] | None, delays: Sequence[int]) -> Block:
    block = as_block(box if wrap is None else wrap(box), f"What wrap gave for term {number}")
    return (
        replace(block, simulator=_Delayed(as_simulator(block.simulator), delays, number)) if delays else block
    )


def _objective(case: Case) -> str | None:
    if case.charge is None:
        return None
    costs = " + ".join(f"term{number}.cost" for number in range(len(case.terms)))
    return f"{costs} {'-' if case.maximize else '+'} {case.charge[0]} * {case.charge[1]}"


@dataclass(frozen=True)
class _Rounded:
    term: Term
    digits: int

    def __call__(self, x: Array) -> dict[str, float]:
        return {name: float(f"{value:.{self.digits}g}") for name, value in self.term(x).items()}


@dataclass(frozen=True)
class _Delayed:
    simulator: Simulator
    waits: Sequence[int]
    offset: int

    async def evaluate(self, call: Call) -> Reading:
        for _ in range(self.waits[(self.offset + call.number) % len(self.waits)]):
            await asyncio.sleep(0)
        return await self.simulator.evaluate(call)

    async def aclose(self) -> None:
        if close := getattr(self.simulator, "aclose", None):
            await close()
