"""Solves a generated problem and keeps every event."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.optimize import Bounds

from asyncdfo._api import solve
from asyncdfo._statement.blocks import as_block
from asyncdfo._statement.indexed import indexed_problem
from asyncdfo.adapters import as_simulator
from asyncdfo.events import Event
from asyncdfo.problem import Block
from asyncdfo.regularizers import L1, Ridge
from asyncdfo.result import Result
from asyncdfo.simulator import Call, Reading, Simulator
from asyncdfo.testing._case import Case, Term


@dataclass(frozen=True)
class Run:
    case: Case
    events: tuple[Event, ...] = field(repr=False)
    result: Result


def record(
    case: Case,
    *,
    wrap: Callable[[Term], Block | Simulator | Callable[..., Any]] | None = None,
    delays: Sequence[int] = (),
    **options: Any,
) -> Run:
    """Solve the case with these keywords of `solve`.

    `wrap(term)` gives what to run in place of the term itself. Its one input is the vector "x".
    """
    terms = []
    for number, term in enumerate(case.terms):
        block = as_block(term if wrap is None else wrap(term), f"What wrap gave for term {number}")
        if delays:
            block = replace(block, simulator=_Delayed(as_simulator(block.simulator), delays, number))
        terms.append((block, term.index))
    problem = indexed_problem(
        terms,
        case.x0,
        bounds=Bounds(case.lower, case.upper),
        constraints=case.constraints,
        smooth=[term.smooth for term in case.terms],
        regularizers=[L1(case.l1), Ridge(case.ridge)],
    )
    events: list[Event] = []
    result = solve(problem, on_event=events.append, maximize=case.maximize, **options)
    return Run(case, tuple(events), result)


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
