"""The calls that a block knows before it begins, and a search that never makes one of them again."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from asyncdfo._actors.retries import Asks, Outcome, Searcher, Work, as_answer, checker_of, compared
from asyncdfo._base.types import Array, Values
from asyncdfo._journal import records
from asyncdfo._journal.records import Outline, Record
from asyncdfo._ledger import point_key
from asyncdfo._messages import Answer, Confirm, Entry, Order, Report
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo.errors import CallFailed, ProblemError
from asyncdfo.simulator import Reading

_ROUNDING = 1e-12
"""How far inputs may move on their way to a point and back: a logarithm of 700 loses three digits."""
_LAST_BITS = 8 * float(np.finfo(float).eps)
"""Points that differ by no more than this share are one point, rounded twice."""


def point_within(block: CompiledBlock, inputs: Values) -> Array | None:
    """None if the block cannot be given these inputs: a bound has been narrowed, or a variable fixed."""
    point = block.point(inputs)
    again = block.inputs(point)
    if all(_alike(again[name], value) for name, value in inputs.items()):
        return point.clip(block.brief.lower, block.brief.upper)
    return None


def _alike(one: object, other: object) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return bool((np.abs(one - other) <= _ROUNDING * np.abs(other)).all())
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_ROUNDING)
    return one == other


class Row(NamedTuple):
    """A row of a table: hearsay, which may shape the models but is never an answer."""

    answer: Answer
    record: Record


@dataclass
class Known:
    """What one block begins with."""

    block: CompiledBlock
    calls: dict[bytes, tuple[Array, Answer]] = field(default_factory=dict)
    """By the point that was asked for. Those of other runs count as no calls."""
    by_inputs: list[tuple[Values, Outcome]] = field(default_factory=list)
    """In place of `calls` in a problem with links, whose points are not known before its first pass."""
    paid: int = 0
    """How many of those are this run's own."""
    rows: list[Row] = field(default_factory=list)
    reading: Reading | None = None
    """One that new readings must be like."""
    outside: int = 0
    """How many were left out for lying outside the bounds."""
    unfit: int = 0
    """And how many because their outputs are of no use now."""

    def add(self, point: Array, answer: Answer) -> None:
        """A retry takes the place of the failure before it."""
        key = point_key(point)
        paid = self.calls[key][1].calls if key in self.calls else 0
        self.calls[key] = point, replace(answer, calls=answer.calls + paid) if paid else answer


def known_from(calls: Iterable[Record], blocks: Sequence[CompiledBlock], outline: Outline) -> list[Known]:
    """From the records of reused calls and rows."""
    found = [Known(block) for block in blocks]
    checks, has_links = list(map(checker_of, blocks)), any(block.block.links for block in blocks)
    for record in calls:
        known, reading = found[record["block"]], records.to_outcome(record, outline)
        assert isinstance(reading, Reading), "failures are not reused"
        if has_links:
            _add_linked(known, outline.inputs(record), reading, checks[record["block"]])
            continue
        if (point := point_within(known.block, outline.inputs(record))) is None:
            known.outside += 1
            continue
        try:
            reading = reading if "table" in record else checks[record["block"]](reading)
            answer = as_answer(known.block, point, reading, 0)
        except (CallFailed, ProblemError):
            answer = Answer(point, None)
        if answer.outputs is None:
            known.unfit += 1
        elif "table" in record:
            known.rows.append(Row(answer, record))
        else:
            known.add(point, answer)
            known.reading = reading
    return found


def _add_linked(known: Known, inputs: Values, reading: Reading, check: Callable[[Reading], Reading]) -> None:
    try:
        is_fit = not isinstance(compared(known.block, reading := check(reading)), str)
    except (CallFailed, ProblemError):
        is_fit = False
    if is_fit:
        known.by_inputs.append((inputs, reading))
        known.reading = reading
    known.unfit += not is_fit


class Lookup:
    """Finds the known call at a point whose last bits may differ, by sorting along one direction."""

    def __init__(self, known: Known) -> None:
        scaling = known.block.scaling
        pairs = list(known.calls.values())
        # Where a deck has rounded the point, the call answers for both.
        pairs += [(answer.point, answer) for asked, answer in pairs if answer.point is not asked]
        self._pairs: list[tuple[Array, Answer]] = pairs
        size = known.block.entries.size
        self._direction = np.sqrt(np.arange(2.0, size + 2))
        # A logarithm near zero has the rounding of its argument, which is near one.
        self._least = 0.0 if scaling.origin is None else (scaling.origin > 0) / scaling.scale
        along = np.array([point for point, _ in pairs]).reshape(len(pairs), size) @ self._direction
        self._order = np.argsort(along, kind="stable")
        self._along = along[self._order]

    def at(self, point: Array) -> Answer | None:
        if not self._pairs:
            return None
        slack = _LAST_BITS * (np.abs(point) + self._least)
        along, width = point @ self._direction, (point.size + 1) * (slack @ self._direction)
        first, last = (
            self._along.searchsorted(along - width),
            self._along.searchsorted(along + width, "right"),
        )
        for place in map(int, self._order[first:last]):
            near, answer = self._pairs[place]
            if (np.abs(near - point) <= slack).all():
                return replace(answer, point=point if near is answer.point else answer.point, calls=0)
        return None


class Informed(Searcher):
    """Begins with what is known, and answers from it whatever it is asked again."""

    def __init__(self, known: Known, spent: int = 0) -> None:
        self.known, self.spent = known, spent
        self.doubted: Row | None = None
        """The row that its next order runs, whatever that says."""
        self.keeps_calls = False
        """Whether the search may have to begin again."""
        self._begin(known.block, 0)

    def begin_again(self, block: CompiledBlock) -> None:
        """Forget the search, but none of its calls."""
        self._begin(block, self._first_id + len(self.ledger.entries))

    def _begin(self, block: CompiledBlock, first_id: int) -> None:
        known = self.known
        answers = [answer for _, answer in known.calls.values()] + [row.answer for row in known.rows]
        super().__init__(block, known=answers, spent=self.spent, first_id=first_id)
        self._lookup, self._first_block = Lookup(known), self._block

    def obey(self, order: Order) -> Work:
        return super().obey(order) if self.doubted is None else self._run_row(order)

    def _run_row(self, order: Order) -> Work:
        assert isinstance(order, Confirm)
        yield from self._drive(self.ledger.wait([self.ledger.submit(order.point)]), reserve=1)
        self.doubted = None
        return Report(order.point, None, {}, radius=0.0, reason="reached", calls=0, failures=0)

    def _answer(self, entries: Sequence[Entry], reserve: int) -> Asks[dict[int, Answer]]:
        # The known calls are in the first scales. Once those have changed, the ledger alone holds them.
        is_restated = self._block is not self._first_block
        recalled = {entry.id: None if is_restated else self._lookup.at(entry.point) for entry in entries}
        new = [entry for entry in entries if recalled[entry.id] is None]
        answers = yield from super()._answer(new, reserve)
        if self.keeps_calls:
            for entry in new:
                answer, asked = answers[entry.id], entry.point
                if is_restated:
                    asked, run = (
                        self._first_block.point(self._block.inputs(each)) for each in (asked, answer.point)
                    )
                    answer = replace(answer, point=run)
                self.known.add(asked, answer)
        return {entry_id: answer or answers[entry_id] for entry_id, answer in recalled.items()}
