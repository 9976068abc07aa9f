"""The coordinator: drives the method, sends the blocks their orders, and waits at the gate."""

import inspect
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter
from typing import Any, Protocol, TypeAlias, runtime_checkable

import anyio
import numpy as np

from asyncdfo._actors.blas import one_thread
from asyncdfo._actors.block import Actor, Shared
from asyncdfo._actors.dispatcher import Arrival, Dispatcher
from asyncdfo._actors.retries import Errand, Request, Searcher, Work
from asyncdfo._actors.seats import Seats
from asyncdfo._admm.method import Method
from asyncdfo._inference.method import WholeRun
from asyncdfo._local.event_loop import Abandoned
from asyncdfo._messages import Order, Report, Round
from asyncdfo._statement.compile import Compiled
from asyncdfo.events import Iterate, Notice, RoundStarted
from asyncdfo.result import Result, Status
from asyncdfo.simulator import Reading

Step: TypeAlias = Round | Iterate | Notice | Result
Callback: TypeAlias = Callable[[Iterate], object]

_EFFORT = 100
"""A snapshot is followed by a pause this many times as long as it took, so they cost 1% of the time."""


@runtime_checkable
class Viewer(Protocol):
    """A listener that also wants the best point now and then. That is no event, as the clock decides when."""

    def show_best(self, best: Result) -> None: ...


@dataclass
class Solver:
    """The numerics of a run: a replay drives them as far as it can, and the actors from there."""

    compiled: Compiled
    method: Method
    searchers: Sequence[Searcher]
    steps: Generator[Round | Iterate | Notice, Mapping[int, Report] | None, Result]
    backlog: list[Step] = field(default_factory=list)
    """Steps that a replay has taken from the method but not dealt with."""
    unfinished: dict[int, Work] = field(default_factory=dict)
    """Each block's part of the round in that backlog."""
    readings: dict[int, Reading] = field(default_factory=dict)
    """A recorded reading of each block."""
    undelivered: list[tuple[int, Request, Arrival]] = field(default_factory=list)
    """By block, the recorded calls that it has not been given yet."""
    warnings: int = 0
    """Those that the replay has passed, of time being nearly up."""
    is_abandoned: bool = False
    """Whether the method was broken off in the midst of a step. Its state is then not to be trusted."""
    _last_best: Result | None = None

    @classmethod
    def of(cls, compiled: Compiled, searchers: Sequence[Searcher]) -> "Solver":
        with one_thread:
            method = WholeRun(compiled)
        return cls(compiled, method, searchers, method.run())

    def step(self, reports: Mapping[int, Report] | None) -> Step:
        if self.backlog:
            return self.backlog.pop(0)
        try:
            with one_thread, np.errstate(all="ignore"):
                return self.steps.send(reports)
        except StopIteration as end:
            result: Result = end.value
            return result

    def best(self, status: Status, message: str) -> Result | None:
        if self.is_abandoned:
            return self._last_best and replace(self._last_best, status=status, message=message)
        with one_thread:
            self._last_best = self.method.result(status, message)
        return self._last_best

    def snapshot(self) -> Result | None:
        """The best point so far, with its limits."""
        best = self.best(Status.UNFINISHED, "")
        return None if best is None else self.compiled.finish(best)


class Coordinator:
    def __init__(self, solver: Solver, shared: Shared, callback: Callback | None) -> None:
        self._solver, self._shared, self._stream = solver, shared, shared.stream
        self._names = tuple(shared.stream.tallies)
        self._callback = callback and _by_keyword_if_need_be(callback)
        self._dispatcher = shared.seats if isinstance(shared.seats, Dispatcher) else None
        self._snapshot_due = 0.0
        self._moved = anyio.Event()

    async def run(self, actors: Sequence[Actor]) -> Result:
        with ExitStack() as streams:
            gate, self._arrivals = anyio.create_memory_object_stream[tuple[int, Report]](math.inf)
            channels = [anyio.create_memory_object_stream[Order](1) for _ in actors]
            for end in (gate, self._arrivals, *(end for channel in channels for end in channel)):
                streams.enter_context(end)
            self._orders = [send for send, _ in channels]
            async with anyio.create_task_group() as tasks:
                if self._dispatcher is not None:
                    self._dispatcher.attach(self._shared.actors, tasks)
                elif isinstance(self._shared.seats, Seats):
                    tasks.start_soon(self._shared.seats.usher)
                for actor, (_, orders) in zip(actors, channels, strict=True):
                    tasks.start_soon(actor.serve, orders, gate)
                listeners: Sequence[object] = self._stream.listeners
                if viewers := [each for each in listeners if isinstance(each, Viewer)]:
                    tasks.start_soon(self._keep_posted, viewers)
                result = await self._lead()
                tasks.cancel_scope.cancel()
        return result

    async def _lead(self) -> Result:
        reports = None
        while not isinstance(step := await self._step(reports), Result):
            reports = None
            if isinstance(step, Round):
                reports = await self._round(step)
            elif isinstance(step, Iterate):
                await self._announce(step)
            else:
                self._stream.emit(step)
        return step

    async def _step(self, reports: Mapping[int, Report] | None) -> Step:
        interrupt = self._shared.interrupt
        try:
            if not interrupt.requested:
                return interrupt.think(self._solver.step, reports)
        except Abandoned:
            self._solver.is_abandoned = True
        await anyio.sleep_forever()
        raise AssertionError("An interrupt cancels the coordinator.")

    async def _round(self, work: Round) -> dict[int, Report]:
        """The gate: nothing goes on until every block that has an order has reported."""
        busy = (each.blocks if isinstance(each, Errand) else [n] for n, each in work.orders.items())
        names = tuple(self._names[number] for numbers in busy for number in numbers)
        self._stream.emit(
            RoundStarted(kind=work.kind, blocks=names, tolerance=work.tolerance, time=self._stream.now())
        )
        if self._dispatcher is not None:
            self._dispatcher.begin_round()
        for number, order in work.orders.items():
            self._orders[number].send_nowait(order)
        reports: dict[int, Report] = {}
        while len(reports) < len(work.orders):
            try:
                number, report = self._arrivals.receive_nowait()
            except anyio.WouldBlock:
                number, report = await self._arrivals.receive()
            reports[number] = report
        if self._dispatcher is not None:
            await self._dispatcher.linger()
        # In the order of the orders, so that no sum depends on who came first.
        return {number: reports[number] for number in work.orders}

    async def _announce(self, iterate: Iterate) -> None:
        stream, moved = self._stream, iterate.kind != "outer"
        iterate = replace(iterate, nfev=stream.nfev(), nit=stream.iterations + moved, time=stream.now())
        stream.emit(iterate)
        self._snapshot()
        self._moved.set()
        if moved and self._callback is not None:
            try:
                returned = self._callback(replace(iterate, x=iterate.x.copy()))
                if inspect.isawaitable(returned):
                    await returned
            except KeyboardInterrupt:
                self._shared.interrupt.request()
            except (StopIteration, RuntimeError) as error:
                # Python turns a StopIteration that leaves an `async def` into a RuntimeError.
                if not isinstance(error, StopIteration) and not isinstance(error.__cause__, StopIteration):
                    raise
                self._callback = None
                self._solver.method.stop()

    def _snapshot(self) -> None:
        """Keep the best point now and then, for a step that is abandoned and for readers of the folder."""
        journal, began = self._shared.journal, perf_counter()
        if began < self._snapshot_due:
            return
        if (best := self._solver.best(Status.UNFINISHED, "")) is not None:
            if journal is not None:
                journal.add_result(self._solver.compiled.finish(best), self._stream.now())
            self._snapshot_due = began + max(1.0, _EFFORT * (perf_counter() - began))

    async def _keep_posted(self, viewers: Sequence[Viewer]) -> None:
        """A task of its own, so that the last of some quick steps is shown in the long round after it."""
        while True:
            self._moved, began = anyio.Event(), perf_counter()
            if (best := self._solver.snapshot()) is not None:
                for viewer in viewers:
                    viewer.show_best(best)
            await anyio.sleep(max(0.2, _EFFORT * (perf_counter() - began)))
            await self._moved.wait()


def _by_keyword_if_need_be(callback: Callable[..., object]) -> Callback:
    """SciPy passes `intermediate_result` by name, so a callback written for it may take it no other way."""
    try:
        inspect.signature(callback).bind(None)
    except TypeError:
        return partial(_by_keyword, callback)
    except ValueError:
        pass
    return callback


def _by_keyword(callback: Callable[..., Any], iterate: Iterate) -> object:
    return callback(intermediate_result=iterate)
