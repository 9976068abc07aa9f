"""Under `priority = "time"`: runs the calls that the planner chooses, and delivers them as they arrive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeAlias

import anyio
from anyio.abc import TaskGroup

from asyncdfo._actors.retries import Outcome, Request, comparable
from asyncdfo._actors.seats import Bell
from asyncdfo._actors.stream import Stream
from asyncdfo._journal.journal import Journal
from asyncdfo._messages import Pace, Urgency
from asyncdfo._pacing.board import Board, Run, Wish
from asyncdfo._pacing.outlook import Outlook
from asyncdfo._pacing.planner import plan

_Key: TypeAlias = tuple[int, int, int]
"""A block, an id and an attempt."""


class Arrival(NamedTuple):
    number: int
    outcome: Outcome


class Caller(Protocol):
    async def call_for(self, request: Request, run: Run, scope: anyio.CancelScope) -> Arrival | None:
        """None if it was stopped through the scope, or another call has given the answer first."""

    def note_pace(self, pace: Pace) -> None: ...


@dataclass(eq=False)
class _Wanted:
    key: _Key
    request: Request
    wish: Wish
    arrival: Arrival | None = None
    owner: int | None = None
    """The block whose work has asked for it."""


def _have_same_inputs(one: Request, other: Request) -> bool:
    return one.inputs is other.inputs or comparable(one.inputs) == comparable(other.inputs)


@dataclass
class Dispatcher:
    board: Board
    stream: Stream
    journal: Journal | None
    warnings: int = 0
    _by_key: dict[_Key, _Wanted] = field(default_factory=dict)
    _by_wish: dict[Wish, _Wanted] = field(default_factory=dict)
    _listed: dict[int, list[_Wanted]] = field(default_factory=dict)
    _woken: dict[int | None, anyio.Event] = field(default_factory=dict)
    """By owner. None stands for the coordinator."""
    _scopes: dict[Run, anyio.CancelScope] = field(default_factory=dict)
    _bell: Bell = field(default_factory=Bell)
    _callers: Mapping[int, Caller] = field(init=False)
    _tasks: TaskGroup = field(init=False)

    def attach(self, callers: Mapping[int, Caller], tasks: TaskGroup) -> None:
        self._callers, self._tasks = callers, tasks
        tasks.start_soon(self._serve)

    def recall(self, block: int, request: Request, arrival: Arrival) -> None:
        """A recorded call that had finished, but was not delivered before the run broke off."""
        wanted = self._wanted(block, request)
        wanted.arrival, wanted.wish.has_begun, wanted.wish.is_answered = arrival, True, True
        wanted.wish.lane.undelivered += 1

    async def exchange(self, owner: int, requests: Sequence[Request]) -> list[Outcome | None]:
        """Take all that a block's work wants. If it needs any of that, wait until a needed call is in."""
        if not requests:
            return []
        listed = [self._wanted(owner if each.block is None else each.block, each) for each in requests]
        for lapsed in set(self._listed.get(owner, ())).difference(listed):
            self.board.want(lapsed.wish, Urgency.LATE)
            if not lapsed.wish.has_begun:
                self._forget(lapsed)
        for wanted, request in zip(listed, requests, strict=True):
            wanted.owner = owner
            self.board.want(wanted.wish, request.urgency)
        self._listed[owner] = listed
        self._bell.ring()
        needed = [wanted for wanted in listed if wanted.wish.urgency is Urgency.NEEDED]
        while needed and not any(wanted.arrival for wanted in needed):
            woken = self._woken[owner] = anyio.Event()
            await woken.wait()
        return self._deliver(owner, listed)

    def begin_round(self) -> None:
        self.board.begin_round(self.stream.now())

    async def linger(self) -> None:
        """At the gate: wait for spare samples, for as long as they are expected to save more than that."""
        while any(lane.offers or lane.samples_begun for lane in self.board.lanes):
            self._dispatch()
            if not (patience := Outlook(self.board, self.stream.now()).patience()):
                return
            woken = self._woken[None] = anyio.Event()
            with anyio.move_on_after(patience) as waiting:
                await woken.wait()
            if waiting.cancelled_caught:
                return

    def _wanted(self, block: int, request: Request) -> _Wanted:
        key = block, request.id, request.attempt
        known = self._by_key.get(key)
        if known is None or not _have_same_inputs(known.request, request):
            known = self._by_key[key] = _Wanted(key, request, Wish(self.board.lanes[block]))
            self._by_wish[known.wish] = known
        known.request = request
        return known

    def _forget(self, wanted: _Wanted) -> None:
        self._by_wish.pop(wanted.wish, None)
        if self._by_key.get(wanted.key) is wanted:
            del self._by_key[wanted.key]

    def _deliver(self, owner: int, listed: Sequence[_Wanted]) -> list[Outcome | None]:
        """The journal gets all that the numerics are told, before they are."""
        arrived = []
        for place, wanted in enumerate(listed):
            if wanted.arrival is not None:
                arrived.append((place, wanted.arrival.number))
                wanted.wish.lane.undelivered -= 1
                self._forget(wanted)
        lanes = {wanted.key[0]: wanted.wish.lane for wanted in listed}
        now = self.stream.now()
        paces = {
            block: Pace(now, lane.durations.usual, lane.undelivered, self.warnings)
            for block, lane in lanes.items()
        }
        if self.journal is not None:
            self.journal.add_delivery(owner, arrived, paces)
        for block, pace in paces.items():
            self._callers[block].note_pace(pace)
        return [wanted.arrival and wanted.arrival.outcome for wanted in listed]

    async def _serve(self) -> None:
        review = float("inf")
        while True:
            await self._bell.settled(review)
            review = self._dispatch()

    def _dispatch(self) -> float:
        started, stopped, review = plan(self.board, self.stream.now())
        for run in stopped:
            self._scopes[run].cancel()
        for run in started:
            self._scopes[run] = anyio.CancelScope()
            self._tasks.start_soon(self._run, self._by_wish[run.wish], run)
        return review

    async def _run(self, wanted: _Wanted, run: Run) -> None:
        arrival = await self._callers[wanted.key[0]].call_for(wanted.request, run, self._scopes[run])
        del self._scopes[run]
        self.board.release(run)
        self._bell.ring()
        wanted.arrival = wanted.arrival or arrival
        for waiter in {wanted.owner, None} & self._woken.keys():
            self._woken.pop(waiter).set()
