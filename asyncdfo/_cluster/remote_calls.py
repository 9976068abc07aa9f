"""Calls on the workers of an executor or of a Dask cluster."""

import os
import tempfile
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import anyio

from asyncdfo._cluster import worker_side
from asyncdfo._cluster.executor_client import lent
from asyncdfo._cluster.shipping import Depot
from asyncdfo._cluster.worker_side import Job, Reply, Run
from asyncdfo._cluster.workers import Workers
from asyncdfo._local.calls import Evaluate, is_plain
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo.errors import CallFailed, ClusterError
from asyncdfo.events import Notice
from asyncdfo.simulator import Call, Reading, Simulator

_SMALL = 4096
_TRIES = 50


@asynccontextmanager
async def calling(
    blocks: Sequence[CompiledBlock],
    simulators: Sequence[Simulator],
    executor: Executor | None,
    scheduler: Any,
    notify: Callable[[Notice], None],
    taking_turns: Collection[str],
) -> AsyncIterator[Sequence[Evaluate]]:
    """A worker process runs one call at a time of the blocks in `taking_turns`."""
    named = {block.name: simulator for block, simulator in zip(blocks, simulators, strict=True)}
    descriptor, leash = tempfile.mkstemp(prefix="asyncdfo-run-")
    os.close(descriptor)
    run, depot = Run(os.urandom(8).hex(), Path(leash), leased=executor is None), Depot()
    try:
        if isinstance(executor, ThreadPoolExecutor):
            worker_side.install(run, {}, named)
            parcels = list(named)
        else:
            parcels = depot.pack(named)
        if executor is None:
            from asyncdfo._cluster.dask_client import connected

            place = connected(scheduler, run, {block.name: block.block.resources for block in blocks}, notify)
        else:
            place = lent(executor, run, {name for name in named if not is_plain(named[name])})
        async with place as workers:
            yield [
                _Caller(workers, run, depot, parcel, name in taking_turns).evaluate
                for name, parcel in zip(named, parcels, strict=True)
            ]
    finally:
        run.leash.unlink(missing_ok=True)


class _Caller:
    """One block's way to the workers."""

    def __init__(self, workers: Workers, run: Run, depot: Depot, parcel: str, takes_turns: bool) -> None:
        self._workers, self._run, self._depot, self._parcel = workers, run, depot, parcel
        self._takes_turns, self._seconds = takes_turns, 0.0
        # A parcel smaller than a network packet or two rides along, and saves each worker a round trip.
        small = parcel in depot and len(depot.blob(parcel)) <= _SMALL
        self._always = {parcel: depot.blob(parcel)} if small else {}

    async def evaluate(self, call: Call) -> Reading:
        job, worker = Job(self._run, self._parcel, call, self._always, self._takes_turns), None
        for _ in range(_TRIES):
            asked = anyio.current_time()
            reply = await self._workers.submit(job, worker, self._seconds)
            if isinstance(reply, Reply):
                self._seconds = reply.seconds
                return _reading(reply, call)
            worker = None if reply is None else reply.worker
            if reply is None:
                await anyio.sleep(0.1)
            else:
                blobs = await self._workers.supply(reply, self._depot, asked)
                job = replace(job, blobs={**job.blobs, **blobs})
        raise ClusterError(
            f"No worker stayed long enough to run block {call.block!r}. Check the workers' logs."
        )


def _reading(reply: Reply, call: Call) -> Reading:
    outcome, remains = reply.outcome, reply.remains
    if remains is not None:
        # A folder that finds no room must not cost the call its value.
        with suppress(OSError):
            home = remains.restore(call.workspace)
            if isinstance(outcome, str):
                outcome = outcome.replace(remains.workspace, str(home))
                outcome += f"\nThe call ran on {remains.machine}, and its folder was copied from there."
    if isinstance(outcome, str):
        raise CallFailed(outcome)
    return outcome
