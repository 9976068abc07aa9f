"""The calls of the real blocks: each made once, within the budget, whoever needs it."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from asyncdfo._actors.retries import Asks, Outcome, Request, Searcher, compared
from asyncdfo._messages import Pace, Urgency
from asyncdfo._statement.blocks import CompiledBlock

T = TypeVar("T")
Asked = TypeVar("Asked")
Sent = TypeVar("Sent")
Ask: TypeAlias = Callable[[Sequence[Request]], Asks[Sequence[Outcome]]]


class Need(NamedTuple):
    block: int
    inputs: Mapping[str, Any]
    """Variables and links, in the block's order. A file is given by its digest."""
    urgency: Urgency = Urgency.NEEDED


class Made(NamedTuple):
    inputs: Mapping[str, Any]
    outcome: Outcome
    judged: Outcome
    """As the block's measurements make it."""


Needs: TypeAlias = Generator[Sequence[Need], Sequence[Made | None], T]
"""Yields calls that can run side by side, receives what came of them, and returns a T.

Under `priority = "time"`, those that have not arrived yet give None, and are to be yielded again.
"""


def together(
    parts: Iterable[Generator[Sequence[Asked], Sequence[Sent], T]],
) -> Generator[Sequence[Asked], Sequence[Sent], list[T]]:
    """Advance generators side by side, so that their requests go out together."""
    running = dict(enumerate(parts))
    replies: dict[int, Any] = dict.fromkeys(running)
    results: dict[int, T] = {}
    while True:
        wanted = {}
        for place, reply in replies.items():
            try:
                wanted[place] = running[place].send(reply)
            except StopIteration as end:
                results[place] = end.value
        if not wanted:
            return [results[place] for place in running]
        sent = iter((yield [each for asked in wanted.values() for each in asked]))
        replies = {place: [next(sent) for _ in asked] for place, asked in wanted.items()}


def all_of(needs: Sequence[Need]) -> Needs[list[Made]]:
    made: dict[int, Made] = {}
    while missing := [place for place in range(len(needs)) if place not in made]:
        replies = yield [needs[place] for place in missing]
        made |= {place: reply for place, reply in zip(missing, replies, strict=True) if reply is not None}
    return [made[place] for place in range(len(needs))]


def key_of(values: Iterable[Any]) -> tuple[object, ...]:
    """Equal for equal inputs. Adding zero turns -0.0 into 0.0."""
    return tuple((each + 0).tobytes() if isinstance(each, np.ndarray) else each for each in values)


def ask_for_all(requests: Sequence[Request]) -> Asks[Sequence[Outcome]]:
    return (yield requests)


class Calls:
    def __init__(self, blocks: Sequence[CompiledBlock], asks: Sequence[Ask] | None = None) -> None:
        """`asks` has each block's way to its simulator, which may answer from a journal."""
        self._blocks, self._asks = blocks, asks or [ask_for_all] * len(blocks)
        self._made: list[dict[tuple[object, ...], Made]] = [{} for _ in blocks]
        self._ids = [0] * len(blocks)
        self.counts = [0] * len(blocks)
        self.failures = [0] * len(blocks)
        self.limit = math.inf
        """Of each block's count."""
        self.heeded = math.inf
        """A block that has had more warnings of the deadline than this begins no call."""

    def of(self, block: int) -> list[Made]:
        return list(self._made[block].values())

    def add(self, block: int, inputs: Mapping[str, Any], outcome: Outcome) -> Made:
        made = Made(inputs, outcome, compared(self._blocks[block], outcome))
        self._made[block][key_of(inputs.values())] = made
        return made

    def pace(self, block: int) -> Pace:
        return Pace()

    @property
    def warnings(self) -> int:
        return max(self.pace(block).warnings for block in range(len(self._blocks)))

    def serve(self, needs: Needs[T]) -> Asks[T]:
        """Turns needs into requests. It yields no request, and waits, while one would exceed the limit."""
        try:
            wanted = next(needs)
            while True:
                keys = [key_of(need.inputs.values()) for need in wanted]
                yield from self._make(wanted, keys)
                wanted = needs.send(
                    [self._made[n.block].get(key) for n, key in zip(wanted, keys, strict=True)]
                )
        except StopIteration as end:
            value: T = end.value
            return value

    def _make(self, wanted: Sequence[Need], keys: Sequence[tuple[object, ...]]) -> Asks[None]:
        unique = {(need.block, key): need for need, key in zip(wanted, keys, strict=True)}
        while new := [need for (block, key), need in unique.items() if key not in self._made[block]]:
            if not (new := self._affordable(new)):
                yield ()
                continue
            requests = []
            for block, inputs, _ in new:
                requests.append(Request(self._ids[block], inputs, 0, block))
                self._ids[block] += 1
            while requests:
                requests = yield from self._attempt(requests)

    def _attempt(self, requests: Sequence[Request]) -> Asks[list[Request]]:
        """Returns the retries that are due."""
        by_block: dict[Any, list[Request]] = defaultdict(list)
        for request in requests:
            by_block[request.block].append(request)
        replies = yield from together(self._asks[block](own) for block, own in by_block.items())
        retries = []
        for (block, own), outcomes in zip(by_block.items(), replies, strict=True):
            self.counts[block] += len(own)
            for request, outcome in zip(own, outcomes, strict=True):
                if isinstance(self.add(block, request.inputs, outcome).judged, str):
                    self.failures[block] += 1
                    if request.attempt < self._blocks[block].block.retries:
                        retries.append(request._replace(attempt=request.attempt + 1))
        return self._affordable(retries)

    def _affordable(self, calls: Sequence[Any]) -> list[Any]:
        planned: Counter[int] = Counter()
        kept = []
        for call in calls:
            planned[call.block] += 1
            if self.counts[call.block] + planned[call.block] <= self.limit:
                kept.append(call)
        return kept


class CallsByArrival(Calls):
    """Under `priority = "time"`: a pass goes on down the chain as soon as its own calls are in."""

    def __init__(self, blocks: Sequence[CompiledBlock], searchers: Sequence[Searcher]) -> None:
        """Each real block's searcher is told its pace."""
        super().__init__(blocks)
        self._searchers = searchers
        self._pending: dict[tuple[int, tuple[object, ...]], Request] = {}

    def pace(self, block: int) -> Pace:
        return self._searchers[block].pace

    def _make(self, wanted: Sequence[Need], keys: Sequence[tuple[object, ...]]) -> Asks[None]:
        """Until one of the needed calls has arrived."""
        pairs = sorted(zip(wanted, keys, strict=True), key=lambda pair: -pair[0].urgency)
        unique = {(need.block, key): need for need, key in pairs}
        is_waiting = any(need.urgency is Urgency.NEEDED for need in wanted)
        while unique and not any(key in self._made[block] for block, key in unique):
            listed = self._listed(unique)
            if is_waiting and not any(self._pending[each].urgency is Urgency.NEEDED for each in listed):
                yield ()
                continue
            outcomes = (yield [self._pending[each] for each in listed]) if listed else ()
            for each, outcome in zip(listed, outcomes, strict=True):
                if outcome is not None:
                    self._take(each, outcome)
            if not is_waiting:
                return

    def _listed(self, unique: Mapping[Any, Need]) -> list[Any]:
        """The keys of the calls that are under way, or that the limit allows."""
        bound = [
            each for each in unique if each in self._pending and self._pending[each].urgency <= Urgency.SOON
        ]
        planned, listed = Counter(block for block, _ in bound), []
        for (block, key), need in unique.items():
            request = self._pending.get((block, key))
            if need.urgency <= Urgency.SOON and (request is None or request.urgency > Urgency.SOON):
                pace = self.pace(block)
                if (
                    pace.warnings > self.heeded
                    or self.counts[block] + pace.undelivered + planned[block] >= self.limit
                ):
                    continue
                planned[block] += 1
            if request is None:
                request = Request(self._ids[block], need.inputs, 0, block)
                self._ids[block] += 1
            self._pending[block, key] = request._replace(urgency=need.urgency)
            listed.append((block, key))
        return listed

    def _take(self, key: Any, outcome: Outcome) -> None:
        block, request = key[0], self._pending.pop(key)
        self.counts[block] += 1
        if isinstance(compared(self._blocks[block], outcome), str):
            self.failures[block] += 1
            if request.urgency is Urgency.NEEDED and request.attempt < self._blocks[block].block.retries:
                planned = sum(
                    each.block == block and each.urgency <= Urgency.SOON for each in self._pending.values()
                )
                if self.counts[block] + self.pace(block).undelivered + planned < self.limit:
                    self._pending[key] = request._replace(attempt=request.attempt + 1)
                    return
        self.add(block, request.inputs, outcome)
