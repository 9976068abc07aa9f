"""A block: one long-lived task that obeys the coordinator's orders and awaits its simulator."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import anyio
from anyio.streams.memory import MemoryObjectReceiveStream, MemoryObjectSendStream

from asyncdfo._actors.dispatcher import Arrival, Dispatcher
from asyncdfo._actors.retries import Errand, Outcome, Request, Searcher, Work, checker_of, compared, nudged
from asyncdfo._actors.seats import Seats
from asyncdfo._actors.stream import Stream
from asyncdfo._base.types import Values
from asyncdfo._jobs.calls import Jobs
from asyncdfo._journal.journal import Journal
from asyncdfo._journal.records import lightened
from asyncdfo._local.calls import Evaluate
from asyncdfo._local.event_loop import Abandoned, Interrupt
from asyncdfo._messages import Order, Pace, Report
from asyncdfo._pacing.board import Run
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo.errors import CallFailed
from asyncdfo.events import BlockArrived, CallCancelled, CallFinished, CallStarted
from asyncdfo.simulator import Call, Reading

_LONGEST_PAUSE = 60.0


@dataclass(frozen=True)
class Shared:
    """What serves all blocks of a run."""

    stream: Stream
    interrupt: Interrupt
    seats: Seats | Dispatcher | None
    """Who hands out the workers: in lock-step, or under `priority = "time"`."""
    jobs: Jobs
    journal: Journal | None
    workspace: Path | None
    watched: bool
    """Whether anyone listens for the events that neither the history nor the journal keeps."""
    actors: dict[int, "Actor"] = field(default_factory=dict)
    """By their blocks' numbers. Along links, one asks for the calls of others."""


class Actor:
    def __init__(self, block: CompiledBlock, searcher: Searcher, evaluate: Evaluate, shared: Shared) -> None:
        self._block, self._searcher, self._evaluate, self._shared = block, searcher, evaluate, shared
        self._tally = shared.stream.tallies[block.name]
        self._check, shared.actors[block.brief.number] = checker_of(block), self
        self._as_call = partial(
            Call,
            block.name,
            workspace=shared.workspace,
            keep=block.brief.options.keep_folders,
            bounds=block.bounds(),
            constants=block.block.constants,
            fail_above=block.block.fail_above,
        )
        self._unfinished: Work | None = None

    def take_over(self, work: Work | None, reading: Reading | None) -> None:
        """Go on from a replay, with what it left of the next order and a reading that new ones must match."""
        self._unfinished = work
        if reading is not None:
            self._check(reading)

    async def serve(
        self, orders: MemoryObjectReceiveStream[Order], gate: MemoryObjectSendStream[tuple[int, Report]]
    ) -> None:
        while True:
            order = await orders.receive()
            work, self._unfinished = self._unfinished or self._searcher.obey(order), None
            report = await self._carry_out(work)
            if not isinstance(order, Errand):
                self._arrive(report)
            else:
                for number in order.blocks:
                    self._shared.actors[number]._arrive(order.reports.get(number, report))
            gate.send_nowait((self._block.brief.number, report))

    def _arrive(self, report: Report) -> None:
        if self._shared.watched:
            stream, name = self._shared.stream, self._block.name
            stream.emit(
                BlockArrived(block=name, radius=report.radius, reason=report.reason, time=stream.now())
            )

    async def _carry_out(self, work: Work) -> Report:
        outcomes: Sequence[Outcome | None] | None = None
        while not self._shared.interrupt.requested:
            try:
                requests = self._shared.interrupt.think(work.send, outcomes)
            except Abandoned:
                break
            except StopIteration as end:
                report: Report = end.value
                return report
            if isinstance(self._shared.seats, Dispatcher):
                outcomes = await self._shared.seats.exchange(self._block.brief.number, requests)
            elif requests[0].block is not None:
                outcomes = await self._call_along_links(requests)
            elif len(requests) == 1:
                outcomes = (await self._call(requests[0], self._tally.next_number()),)
            else:
                outcomes = await self._call_together(requests)
        await anyio.sleep_forever()
        raise AssertionError("An interrupt cancels every actor.")

    async def _call_along_links(self, requests: Sequence[Request]) -> list[Outcome]:
        outcomes: dict[int | None, Iterator[Outcome]] = {}

        async def call(block: int) -> None:
            own = [request for request in requests if request.block == block]
            outcomes[block] = iter(await self._shared.actors[block]._call_together(own))

        async with anyio.create_task_group() as tasks:
            for block in dict.fromkeys(request.block for request in requests):
                tasks.start_soon(call, block or 0)
        return [next(outcomes[request.block]) for request in requests]

    async def _call_together(self, requests: Sequence[Request]) -> list[Outcome]:
        numbers = [self._tally.next_number() for _ in requests]
        outcomes: dict[int, Outcome] = {}

        async def lane(due: Iterator[tuple[Request, int]]) -> None:
            for request, number in due:
                outcomes[number] = await self._call(request, number)

        due, batch = zip(requests, numbers, strict=True), self._block.brief.options.batch
        async with anyio.create_task_group() as lanes:
            # Along links, several blocks may each ask for a batch of this one's calls.
            for _ in range(min(len(requests), batch, self._block.block.max_parallel or batch)):
                lanes.start_soon(lane, due)
        return [outcomes[number] for number in numbers]

    async def _call(self, request: Request, number: int) -> Outcome:
        seats = self._shared.seats
        if isinstance(seats, Seats):
            await seats.take(self._block.name, self._tally.seconds or math.inf)
        started = self._begin(number)
        outcome = await self._outcome(self._as_call(number, request.inputs))
        await self._record(request, request.inputs, number, started, outcome)
        if isinstance(seats, Seats):
            seats.leave(self._block.name)
        await self._pause_before_retry(request, outcome, self._shared.stream.now() - started)
        return outcome

    def note_pace(self, pace: Pace) -> None:
        self._searcher.pace = pace

    async def call_for(self, request: Request, run: Run, scope: anyio.CancelScope) -> Arrival | None:
        dispatcher, stream, number = self._shared.seats, self._shared.stream, self._tally.next_number()
        assert isinstance(dispatcher, Dispatcher)
        inputs = nudged(self._block, request.inputs, run.hedge) if run.hedge else request.inputs
        started = self._begin(number, spare=run.is_spare)
        with scope:
            outcome = await self._outcome(self._as_call(number, inputs))
        if scope.cancelled_caught:
            stream.emit(
                CallCancelled(block=self._block.name, number=number, started=started, time=stream.now())
            )
            return None
        seconds, was_awaited = stream.now() - started, run.wish.is_awaited
        is_first = dispatcher.board.answer(run, None if isinstance(outcome, str) else seconds)
        await self._record(request, inputs, number, started, outcome, spare=not was_awaited)
        if was_awaited:
            await self._pause_before_retry(request, outcome, seconds)
        return Arrival(number, outcome) if is_first else None

    def _begin(self, number: int, *, spare: bool = False) -> float:
        stream = self._shared.stream
        started = stream.now()
        if self._shared.watched:
            stream.emit(CallStarted(block=self._block.name, number=number, time=started, spare=spare))
        return started

    async def _record(
        self,
        request: Request,
        inputs: Values,
        number: int,
        started: float,
        outcome: Outcome,
        *,
        spare: bool = False,
    ) -> None:
        """`inputs` are those that the simulator got."""
        shared, stream, name = self._shared, self._shared.stream, self._block.name
        judged = compared(self._block, outcome)
        finished = CallFinished(
            block=name,
            number=number,
            inputs=inputs if isinstance(outcome, str) else outcome.inputs or inputs,
            outputs=None if isinstance(judged, str) else judged.outputs,
            error=judged if isinstance(judged, str) else None,
            attempt=request.attempt,
            started=started,
            time=stream.now(),
            job_seconds=shared.jobs.seconds_run(name, number),
            spare=spare,
        )
        if shared.journal is not None:
            shared.journal.add_call(finished, request.inputs, outcome, request.id)
        stream.emit(finished if judged is outcome else lightened(finished))
        if shared.journal is not None:
            await shared.journal.commit()

    async def _pause_before_retry(self, request: Request, outcome: Outcome, seconds: float) -> None:
        if isinstance(outcome, str) and request.attempt < self._block.block.retries:
            # A call that fails early may have found no licence, and one comes free about once a call.
            await anyio.sleep(min(max(self._tally.seconds - seconds, 0), _LONGEST_PAUSE))

    async def _outcome(self, call: Call) -> Outcome:
        try:
            return self._check(await self._evaluate(call))
        except CallFailed as failure:
            if not self._shared.interrupt.requested:
                return str(failure) or "The simulator gave no reason."
        except KeyboardInterrupt:
            self._shared.interrupt.request()
        # The signal may have reached the simulator too, so this failure says nothing about the point.
        await anyio.sleep_forever()
        raise AssertionError("An interrupt cancels every actor.")
