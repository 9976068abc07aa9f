"""Calls outside a run, for `check` and `evaluate`: side by side, within the workers and the licences."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import anyio
import numpy as np

from asyncdfo._actors.retries import Outcome, Request, checker_of, compared
from asyncdfo._actors.seats import Seats
from asyncdfo._base.types import Array
from asyncdfo._jobs.calls import Jobs
from asyncdfo._journal.linked_files import LinkedFiles
from asyncdfo._links.calls import Calls
from asyncdfo._links.passes import Chain, Pass
from asyncdfo._local import calls
from asyncdfo._local.event_loop import Interrupt, first_error
from asyncdfo._local.open_files import affordable_calls
from asyncdfo._session.call_log import CallLog, Keeping
from asyncdfo._session.sharing.turns import Turns
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.compile import Compiled
from asyncdfo.adapters import as_simulator
from asyncdfo.errors import CallFailed
from asyncdfo.events import Event
from asyncdfo.simulator import Call, Reading


@dataclass(frozen=True)
class Trial:
    """What came of one point, after any retries."""

    point: Array
    seconds: float
    """Without the time that a cluster job spent in the queue."""
    reading: Reading | None
    error: str = ""
    calls: int = 1
    """Retries included."""
    inputs: Mapping[str, Any] = field(default_factory=dict)
    """With the links."""

    @property
    def values(self) -> dict[str, Array]:
        outputs = self.reading.outputs if self.reading else {}
        return {name: np.ravel(outputs[name]) for name in outputs}


Plan: TypeAlias = Generator[Array, Trial, None]
"""Yields points and is sent what came of them, until it ends or its block's budget is spent."""


class ChainPass:
    """A pass through a problem's links, with its calls."""

    def __init__(self, compiled: Compiled, x: Array, *, converge: bool) -> None:
        """Without `converge`, each loop is run once from its start, and links are moved within bounds."""
        self.chain, self.calls = Chain(compiled), Calls(compiled.blocks)
        loose = () if converge else (self.chain.guesses, compiled.network.feeds)
        self.at = Pass(compiled.table.named(x), *loose)


@dataclass(frozen=True)
class Probing:
    """To be run by `run_blocking`."""

    compiled: Compiled
    plans: Sequence[Plan]
    budget: int
    workspace: Path
    scheduler: str | None
    on_done: Callable[[int], None]
    """Gets the number of each block that has finished."""
    keeping: Keeping | None = None
    on_event: Callable[[Event], None] = lambda event: None
    """Gets what there is to tell of a cluster."""
    first: ChainPass | None = None
    """It comes before the plans, whose calls then get the links as it left them."""

    async def __call__(self, interrupt: Interrupt) -> None:
        try:
            with interrupt.scope(), ExitStack() as stack:
                await self._follow_all(stack, interrupt)
        except BaseExceptionGroup as group:
            raise first_error(group) from None
        if interrupt.requested:
            raise KeyboardInterrupt

    async def _follow_all(self, stack: ExitStack, interrupt: Interrupt) -> None:
        blocks, workers = self.compiled.blocks, self.compiled.options.workers
        simulators = [as_simulator(block.block.simulator) for block in blocks]
        jobs = Jobs(blocks, interrupt, self.on_event, anyio.current_time)
        log = CallLog(self.keeping, self.compiled, simulators, stack) if self.keeping else None
        files = stack.enter_context(LinkedFiles(self.keeping.folder if self.keeping else None))
        turns = Turns(self.compiled, in_this_process=self.scheduler is None)
        if self.scheduler is None:
            place = calls.calling(simulators, workers)
            workers = affordable_calls(blocks, 1, workers or calls.CROWD) or workers
        else:
            from asyncdfo._cluster import remote_calls

            place = remote_calls.calling(
                blocks, simulators, None, self.scheduler, self.on_event, turns.on_workers
            )
        seats = turns.seats(workers or calls.CROWD)
        async with (
            place as ordinary,
            jobs.taking_over(ordinary, self.workspace.parent) as evaluators,
            anyio.create_task_group() as ushers,
        ):
            ushers.start_soon(seats.usher)
            callers = [
                _Caller(block, files.carrying(block, evaluate), self.workspace, seats, jobs, log)
                for block, evaluate in zip(blocks, evaluators, strict=True)
            ]
            if self.first is not None:
                await _pass_through(self.first, callers)
            async with anyio.create_task_group() as tasks:
                for caller, plan in zip(callers, self.plans, strict=False):
                    if self.first is None or caller.last is not None:
                        tasks.start_soon(self._follow, caller, plan)
            ushers.cancel_scope.cancel()

    async def _follow(self, caller: "_Caller", plan: Plan) -> None:
        block, point, tries = caller.block, next(plan), 0
        linked = dict(caller.last.inputs) if caller.last else {}
        with suppress(StopIteration):
            if (last := caller.last) is not None and np.array_equal(point, block.start):
                point = plan.send(last.trial(point, caller.count))
            while caller.count < self.budget:
                made, tries = await caller.call(linked | block.inputs(point), tries), tries + 1
                if (
                    not isinstance(made.judged, str)
                    or tries > block.block.retries
                    or caller.count == self.budget
                ):
                    point, tries = plan.send(made.trial(point, tries)), 0
        self.on_done(block.brief.number)


@dataclass(frozen=True)
class _Made:
    inputs: Mapping[str, Any]
    outcome: Outcome
    judged: Outcome
    seconds: float

    def trial(self, point: Array, tries: int) -> Trial:
        reading, error = (None, self.judged) if isinstance(self.judged, str) else (self.judged, "")
        return Trial(point, self.seconds, reading, error, tries, self.inputs)


class _Caller:
    """Makes one block's calls. The first good one keeps its folder, and so tells what it ran."""

    def __init__(
        self,
        block: CompiledBlock,
        evaluate: calls.Evaluate,
        workspace: Path,
        seats: Seats,
        jobs: Jobs,
        log: CallLog | None,
    ) -> None:
        self.block, self._seats, self._jobs, self._log = block, seats, jobs, log
        self._evaluate = evaluate if log is None else log.watching(block.brief.number, evaluate)
        self._check, self._keep = checker_of(block), True
        self._as_call = partial(
            Call,
            block.name,
            workspace=workspace,
            bounds=block.bounds(),
            fail_above=block.block.fail_above,
            constants=block.block.constants,
        )
        self.count = 0
        self.last: _Made | None = None

    async def call(self, inputs: Mapping[str, Any], attempt: int) -> _Made:
        block, self.count = self.block, self.count + 1
        call = self._as_call(self.count, inputs, keep=self._keep)
        await self._seats.take(block.name, 0.0)
        began = anyio.current_time()
        try:
            outcome: Outcome = self._check(await self._evaluate(call))
            self._keep = block.brief.options.keep_folders
        except CallFailed as failure:
            outcome = str(failure)
        seconds = self._jobs.seconds_run(block.name, call.number) or anyio.current_time() - began
        self.last = made = _Made(inputs, outcome, compared(block, outcome), seconds)
        if self._log is not None:
            await self._log.add(call, outcome, made.judged, attempt, began)
        self._seats.leave(block.name)
        return made


async def _pass_through(first: ChainPass, callers: Sequence[_Caller]) -> None:
    outcomes: dict[int, Outcome] = {}

    async def call(place: int, request: Request) -> None:
        outcomes[place] = (await callers[request.block or 0].call(request.inputs, request.attempt)).outcome

    asks = first.calls.serve(first.chain.run(first.at))
    with suppress(StopIteration):
        requests = next(asks)
        while True:
            async with anyio.create_task_group() as tasks:
                for place, request in enumerate(requests):
                    tasks.start_soon(call, place, request)
            requests = asks.send([outcomes[place] for place in range(len(requests))])
