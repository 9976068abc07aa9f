"""Makes the calls of `check` as a run would: blocks side by side, within the workers and the licences."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import anyio

from asyncdfo._cli.checking.probe import Probe, Trial, plan
from asyncdfo._runtime import local
from asyncdfo._runtime.actor import Evaluate
from asyncdfo._runtime.loop import Interrupt, first_error
from asyncdfo._runtime.seats import Seats
from asyncdfo._runtime.stream import Stream
from asyncdfo._statement.compile import Compiled
from asyncdfo._types import Array
from asyncdfo.adapters import Checker, as_simulator
from asyncdfo.errors import CallFailed
from asyncdfo.simulator import Call


@dataclass(frozen=True)
class Prober:
    compiled: Compiled
    budget: int
    workspace: Path
    scheduler: str | None
    on_done: Callable[[Probe], None]

    async def __call__(self, interrupt: Interrupt) -> list[Probe]:
        probes = [Probe(block) for block in self.compiled.blocks]
        try:
            with interrupt.scope():
                await self._probe_all(probes)
        except BaseExceptionGroup as group:
            raise first_error(group) from None
        if interrupt.requested:
            raise KeyboardInterrupt
        return probes

    async def _probe_all(self, probes: list[Probe]) -> None:
        blocks, workers = self.compiled.blocks, self.compiled.options.workers
        simulators = [as_simulator(block.block.simulator) for block in blocks]
        if self.scheduler is None:
            place = local.calling(simulators, workers)
        else:
            from asyncdfo._runtime import remote

            place = remote.calling(
                blocks, simulators, None, self.scheduler, Stream((), (), anyio.current_time)
            )
        seats = Seats(workers or local.CROWD, self.compiled.problem.pools)
        async with place as evaluators, anyio.create_task_group() as ushers:
            ushers.start_soon(seats.usher)
            async with anyio.create_task_group() as tasks:
                for probe, evaluate in zip(probes, evaluators, strict=True):
                    tasks.start_soon(self._probe, probe, evaluate, seats)
            ushers.cancel_scope.cancel()

    async def _probe(self, probe: Probe, evaluate: Evaluate, seats: Seats) -> None:
        block, settings = probe.block, probe.block.block
        checker = Checker(block.name, fail_above=settings.fail_above, needed=block.brief.outputs)
        lower, upper = block.inputs(block.brief.lower), block.inputs(block.brief.upper)
        bounds = {name: (lower[name], upper[name]) for name in lower}
        numbers = itertools.count(1)

        async def attempt(point: Array) -> Trial:
            keep = probe.base is None or self.compiled.options.keep_folders
            inputs = block.inputs(point)
            call = Call(block.name, next(numbers), inputs, self.workspace, keep, bounds, settings.fail_above)
            await seats.take(settings.pool, probe.seconds)
            began = anyio.current_time()
            try:
                reading, error = checker(await evaluate(call)), ""
            except CallFailed as failure:
                reading, error = None, str(failure)
            finally:
                seats.leave(settings.pool)
            return Trial(point, anyio.current_time() - began, reading, error)

        points = plan(probe, block.scaling.start / block.scaling.scale, self.budget)
        point, made, tries = next(points), 0, 0
        with suppress(StopIteration):
            while made < self.budget:
                trial = await attempt(point)
                made, tries = made + 1, tries + 1
                if trial.reading is not None or tries > settings.retries or made == self.budget:
                    probe.trials.append(trial)
                    point, tries = points.send(trial), 0
        self.on_done(probe)
