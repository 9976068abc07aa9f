"""A block's search with its retries: what to call next, apart from how. Synchronous, with no I/O."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

from asyncdfo._actors.blas import one_thread
from asyncdfo._base.types import Array, Values
from asyncdfo._messages import Answer, Confirm, Order, Report
from asyncdfo._search.private.block import search_for
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo.errors import CallFailed
from asyncdfo.simulator import Reading


class Request(NamedTuple):
    inputs: Values
    attempt: int


Outcome: TypeAlias = Reading | str
"""What a call gave, or why it gave nothing."""
T = TypeVar("T")
Asks: TypeAlias = Generator[Sequence[Request], Sequence[Outcome], T]
"""Yields calls to make at once, receives their outcomes in the same order, and returns a T."""
Work: TypeAlias = Asks[Report]


class Searcher:
    """Retries go in waves, in the order of the points, so the budget is spent alike whatever the timing."""

    def __init__(self, block: CompiledBlock, *, known: Sequence[Answer] = (), spent: int = 0) -> None:
        """`spent` counts calls that the search is not told of, but that the user has paid for."""
        brief = block.brief
        self._left = math.inf
        if brief.options.max_evals is not None:
            budget = max(brief.options.max_evals - spent, 1)
            brief = replace(brief, options=replace(brief.options, max_evals=budget))
            self._left = budget - sum(answer.calls for answer in known)
        self._block = block
        with one_thread:
            self._obey = search_for(replace(block, brief=brief), known)

    def obey(self, order: Order) -> Work:
        asking = self._obey(order)
        reserve = 0 if isinstance(order, Confirm) else 1
        try:
            with one_thread:
                points = next(asking)
            while True:
                answers = yield from self._answer(points, reserve)
                with one_thread:
                    points = asking.send(answers)
        except StopIteration as end:
            report: Report = end.value
            return report

    def ask(self, requests: Sequence[Request]) -> Asks[Sequence[Outcome]]:
        return (yield requests)

    def _answer(self, points: Sequence[Array], reserve: int) -> Asks[list[Answer]]:
        inputs = [self._block.inputs(point) for point in points]
        answers: dict[int, Answer] = {}
        due: Sequence[int] = range(len(points))
        for attempt in range(self._block.block.retries + 1):
            if not due:
                break
            self._left -= len(due)
            outcomes = yield from self.ask([Request(inputs[index], attempt) for index in due])
            failed: list[int] = []
            for index, outcome in zip(due, outcomes, strict=True):
                answers[index] = as_answer(self._block, points[index], outcome, attempt + 1)
                if answers[index].outputs is None and len(failed) < self._left - reserve:
                    failed.append(index)
            due = failed
        return list(answers.values())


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
