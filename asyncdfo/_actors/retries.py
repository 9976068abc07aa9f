"""A block's search with its retries: what to call next, apart from how. Synchronous, with no I/O."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from asyncdfo._actors.blas import one_thread
from asyncdfo._base.types import Array, Values
from asyncdfo._ledger import Ledger
from asyncdfo._messages import (
    Answer,
    Asking,
    Confirm,
    Entry,
    Order,
    Outside,
    Pace,
    Probe,
    Report,
    Restate,
    Urgency,
)
from asyncdfo._pacing.flights import Flights
from asyncdfo._solver.block import BlockSolver
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo.adapters import Checker
from asyncdfo.errors import CallFailed
from asyncdfo.simulator import Reading

_NO_LIMIT = 2**60
_NUDGE = 1e-15
"""Of a variable or its scale: as little as survives the way to the user's units."""


class Request(NamedTuple):
    id: int
    """Of the point in the block's ledger. Its retries have the same id."""
    inputs: Values
    attempt: int
    block: int | None = None
    """The block to call, where links make that another than the one that asks."""
    urgency: Urgency = Urgency.NEEDED


Outcome: TypeAlias = Reading | str
"""What a call gave, or why it gave nothing."""
T = TypeVar("T")
Asks: TypeAlias = Generator[Sequence[Request], Sequence[Any], T]
"""Yields calls to make at once, receives their outcomes in the same order, and returns a T.

Under `priority = "time"`, a call that has not arrived yet gives None, and is yielded again.
"""
Work: TypeAlias = Asks[Report]


@dataclass(frozen=True, slots=True)
class Errand(Outside):
    """An order that brings its own work, and leaves the block's search alone."""

    work: Work
    blocks: Sequence[int]
    """All that the work may call. They reach the gate together."""
    reports: Mapping[int, Report]
    """The latest of each block that has any, for the display."""


class Searcher:
    """Turns the entries of a block's ledger into calls, and delivers their answers.

    By default, delivery is in lock-step: all answers at once, in the order of their ids. Retries go in waves,
    in that order too. So the decisions and the calls are the same whatever the timing. Under
    `priority = "time"` each point goes its own way, and its answer is delivered when it arrives.
    """

    pace: Pace = Pace()
    """As of the latest delivery."""
    may_offer = True
    """Whether a spare point can be given up halfway."""

    def __init__(
        self, block: CompiledBlock, *, known: Sequence[Answer] = (), spent: int = 0, first_id: int = 0
    ) -> None:
        """`spent` counts calls that the search is not told of, but that the user has paid for.

        `first_id` is added to the ledger's ids, to keep them apart from those of an earlier search.
        """
        brief = block.brief
        if brief.options.max_evals is not None:
            budget = max(brief.options.max_evals - spent, 1)
            brief = replace(brief, options=replace(brief.options, max_evals=budget))
        self._first_id = first_id
        with one_thread:
            self._solver = BlockSolver(replace(block, brief=brief), known, may_offer=self.may_offer)
        is_timed = brief.options.priority == "time"
        self._flights = Flights(self._answer, block.block.retries + 1) if is_timed else None

    @property
    def _block(self) -> CompiledBlock:
        return self._solver.block

    @property
    def ledger(self) -> Ledger:
        return self._solver.ledger

    def obey(self, order: Order) -> Work:
        if isinstance(order, Errand):
            return order.work
        reserve = order.reserve if isinstance(order, Probe) else int(not isinstance(order, Confirm))
        return self._drive(self._solver.obey(order), reserve, restates=isinstance(order, Restate))

    def _drive(self, asking: Asking[T], reserve: int, *, restates: bool = False) -> Asks[T]:
        flights = self._flights
        if flights is not None:
            flights.lapse()
            yield from self._turn(flights)
        try:
            with one_thread, np.errstate(all="ignore"):
                entries = next(asking)
            while True:
                if flights is None:
                    answers = yield from self._answer(entries, reserve)
                else:
                    flights.add(self.ledger, entries, reserve)
                    while not (answers := flights.take_answers()):
                        yield from self._turn(flights)
                with one_thread, np.errstate(all="ignore"):
                    entries = asking.send(answers)
        except StopIteration as end:
            value: T = end.value
        if flights is not None and restates:
            flights.clear()
        elif flights is not None and flights.add(self.ledger, (), reserve):
            yield from self._turn(flights)
        return value

    def _turn(self, flights: Flights) -> Asks[None]:
        yield from flights.turn(self.ledger)
        self.ledger.pace = self._pace()

    def _pace(self) -> Pace:
        return self.pace

    def ask(self, requests: Sequence[Request]) -> Asks[Sequence[Outcome]]:
        return (yield requests)

    def _answer(self, entries: Sequence[Entry], reserve: int) -> Asks[dict[int, Answer]]:
        """Call each entry, and again after a failure, if that leaves `reserve` calls in the budget."""
        left = (self.ledger.brief.options.max_evals or _NO_LIMIT) - self.ledger.calls - reserve
        answers: dict[int, Answer] = {}
        for attempt in range(self._block.block.retries + 1):
            if not entries:
                break
            left -= len(entries)
            outcomes = yield from self.ask(
                [
                    Request(self._first_id + each.id, self._block.inputs(each.point), attempt)
                    for each in entries
                ]
            )
            failed: list[Entry] = []
            for entry, outcome in zip(entries, outcomes, strict=True):
                answers[entry.id] = as_answer(self._block, entry.point, outcome, attempt + 1)
                if answers[entry.id].outputs is None and len(failed) < left:
                    failed.append(entry)
            entries = failed
        return answers


def comparable(inputs: Values) -> tuple[object, ...]:
    """One item for each input, so that no two points can run together."""
    return tuple(each.tobytes() if isinstance(each, np.ndarray) else each for each in inputs.values())


def nudged(block: CompiledBlock, inputs: Values, count: int) -> Values:
    """The inputs of a hedge: one of them differs in its last digits, so that no point is run twice."""
    point, brief = block.point(inputs), block.brief
    axis = next(axis for axis in range(point.size) if axis not in block.scaling.grids)
    step = _NUDGE * count * max(abs(point[axis]), 1.0)
    point[axis] += step if point[axis] + step <= brief.upper[axis] else -step
    return {**inputs, **block.inputs(point)}


def as_answer(block: CompiledBlock, point: Array, outcome: Outcome, calls: int) -> Answer:
    judged = compared(block, outcome)
    if isinstance(judged, str):
        return Answer(point, None, calls=calls, error=judged)
    if judged.inputs is not None:
        point = block.point(judged.inputs)
    return Answer(point, judged.outputs, judged.digits, calls)


def compared(block: CompiledBlock, outcome: Outcome) -> Outcome:
    """A simulator's raw outcome, as the block's measurements make it."""
    try:
        return outcome if isinstance(outcome, str) else block.compared(outcome)
    except CallFailed as failure:
        return str(failure)


def checker_of(block: CompiledBlock) -> Checker:
    return Checker(
        block.name,
        fail_above=block.block.fail_above,
        needed=block.needed,
        costless=block.costless,
        linked=block.linked_outputs,
    )
