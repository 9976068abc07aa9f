"""A `concurrent.futures.Executor` that the user lends to a run."""

import pickle
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import CancelledError, Executor, Future
from contextlib import asynccontextmanager
from typing import Any

import anyio

from asyncdfo._cluster import worker_side
from asyncdfo._cluster.shipping import Depot
from asyncdfo._cluster.worker_side import Job, Missing, Reply, Run
from asyncdfo._cluster.workers import PARTING, Workers
from asyncdfo._local.event_loop import wait_for
from asyncdfo.adapters._process.threads import in_thread
from asyncdfo.errors import AsyncDFOError, ClusterError


class _Executor:
    def __init__(self, executor: Executor, stoppable: set[str]) -> None:
        self._executor, self._stoppable = executor, stoppable
        self.running: set[Future[Any]] = set()

    async def submit(self, job: Job, worker: str | None, seconds: float) -> Reply | Missing | None:
        try:
            future = self._executor.submit(worker_side.perform, pickle.dumps(job))
            if job.call.block in self._stoppable:
                self.running.add(future)
                future.add_done_callback(self.running.discard)
            return await wait_for(future)
        except AsyncDFOError:
            raise
        except (Exception, CancelledError) as error:
            raise ClusterError(
                f"The executor could not run block {job.call.block!r} ({type(error).__name__}: {error}). "
                "Go on with another. If the function can crash its process, wrap it in Isolated."
            ) from error

    async def supply(self, missing: Missing, depot: Depot, asked: float) -> Mapping[str, bytes]:
        return {digest: depot.blob(digest) for digest in missing.digests}


@asynccontextmanager
async def lent(executor: Executor, run: Run, stoppable: set[str]) -> AsyncIterator[Workers]:
    """The executor is the user's, and stays open."""
    workers = _Executor(executor, stoppable)
    try:
        yield workers
    finally:
        run.leash.unlink(missing_ok=True)
        with anyio.move_on_after(PARTING, shield=True):
            await in_thread(worker_side.dismiss, run.key)
            while workers.running:
                await anyio.sleep(0.02)
