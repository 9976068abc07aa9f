"""Calls outside a run, for `check`: blocks side by side, within the workers and the licences."""

from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeAlias

import anyio
import numpy as np

from asyncdfo._actors.retries import Outcome, compared
from asyncdfo._actors.seats import Seats
from asyncdfo._base.types import Array
from asyncdfo._jobs.calls import Jobs
from asyncdfo._local import calls
from asyncdfo._local.event_loop import Interrupt, first_error
from asyncdfo._local.open_files import affordable_calls
from asyncdfo._session.call_log import CallLog, Keeping
from asyncdfo._session.sharing.turns import Turns
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo._statement.compile import Compiled
from asyncdfo.adapters import Checker, as_simulator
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

    @property
    def values(self) -> dict[str, Array]:
        outputs = self.reading.outputs if self.reading else {}
        return {name: np.atleast_1d(outputs[name]) for name in outputs}


Plan: TypeAlias = Generator[Array, Trial, None]
"""Yields points and is sent what came of them, until it ends or its block's budget is spent."""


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
            async with anyio.create_task_group() as tasks:
                for block, evaluate in zip(blocks, evaluators, strict=True):
                    tasks.start_soon(self._follow, block, evaluate, seats, jobs, log)
            ushers.cancel_scope.cancel()

    async def _follow(
        self, block: CompiledBlock, evaluate: calls.Evaluate, seats: Seats, jobs: Jobs, log: CallLog | None
    ) -> None:
        evaluate = evaluate if log is None else log.watching(block.brief.number, evaluate)
        settings, plan = block.block, self.plans[block.brief.number]
        checker = Checker(
            block.name,
            fail_above=settings.fail_above,
            needed=block.needed,
            costless=block.costless,
        )
        as_call = partial(Call, block.name, fail_above=settings.fail_above, constants=settings.constants)
        # The first good call keeps its folder, and so tells what it ran.
        point, tries, keep = next(plan), 0, True
        with suppress(StopIteration):
            for number in range(1, self.budget + 1):
                call = as_call(number, block.inputs(point), self.workspace, keep, block.bounds())
                await seats.take(block.name, 0.0)
                began = anyio.current_time()
                try:
                    outcome: Outcome = checker(await evaluate(call))
                    keep = self.compiled.options.keep_folders
                except CallFailed as failure:
                    outcome = str(failure)
                seconds = jobs.seconds_run(block.name, number) or anyio.current_time() - began
                judged = compared(block, outcome)
                if log is not None:
                    await log.add(call, outcome, judged, tries, began)
                seats.leave(block.name)
                reading, error = (None, judged) if isinstance(judged, str) else (judged, "")
                tries += 1
                if reading is not None or tries > settings.retries or number == self.budget:
                    trial = Trial(point, seconds, reading, error, tries)
                    point, tries = plan.send(trial), 0
        self.on_done(block.brief.number)
