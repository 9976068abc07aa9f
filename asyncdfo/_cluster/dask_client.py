"""Dask. Its client stays on its own loop, so the run may be on any loop, and the client be the user's."""

import asyncio
import logging
import math
import os
import pickle
import re
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from concurrent.futures import CancelledError
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import anyio

from asyncdfo._base.checks import show
from asyncdfo._cluster import worker_side
from asyncdfo._cluster.shipping import Depot
from asyncdfo._cluster.worker_jobs import JOB_ID, WorkerJobs
from asyncdfo._cluster.worker_side import Job, Missing, Reply, Run
from asyncdfo._cluster.workers import PARTING, Workers
from asyncdfo._local.event_loop import wait_for
from asyncdfo.adapters._process.threads import in_thread
from asyncdfo.errors import AsyncDFOError, ClusterError, ProblemError
from asyncdfo.events import Notice

try:
    import dask
    import distributed
except ImportError:
    raise ProblemError(
        "A scheduler needs Dask. Install asyncdfo with its extra `dask`, or run `pip install distributed`."
    ) from None

T = TypeVar("T")
Resources: TypeAlias = Mapping[str, Mapping[str, float] | None]

_CONNECT = 10.0
_MOMENT = 0.004
_GO_ON = "A run with a folder can be resumed, on this machine or on another cluster."


@asynccontextmanager
async def connected(
    scheduler: Any, run: Run, resources: Resources, notify: Callable[[Notice], None]
) -> AsyncIterator[Workers]:
    ours = not isinstance(scheduler, distributed.Client)
    client = await in_thread(_connect, scheduler) if ours else scheduler
    if client.status != "running":
        raise ClusterError(f"The Dask client is {client.status}, not running. Connect a new one.")
    cluster = _Cluster(client, run, resources)
    try:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(cluster.watch, notify)
            yield cluster
            tasks.cancel_scope.cancel()
    finally:
        with anyio.move_on_after(PARTING, shield=True), suppress(ClusterError):
            await cluster.on_workers(_off_the_loop, worker_side.dismiss, run.key)
        if ours:
            with anyio.move_on_after(0.3, shield=True), suppress(Exception):
                await in_thread(client.close_quietly)


class _OwnClient(distributed.Client):  # type: ignore[misc]
    def __del__(self) -> None:
        """Dask's waits 20 s at exit for a client that could not be closed, and then prints a traceback."""

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except Exception:
            self.close()
            raise

    def close_quietly(self) -> None:
        logging.getLogger("distributed.client").addFilter(_is_no_cancellation)
        self.close()


def _is_no_cancellation(record: logging.LogRecord) -> bool:
    """Closing a client that has lost its scheduler cancels its reconnection, which Dask logs as an error."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def _connect(scheduler: Any) -> Any:
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or not address.strip():
        raise ProblemError(
            f"The scheduler must be an address such as 'tcp://10.0.0.1:8786', a Client or a cluster, "
            f"not {show(scheduler)}."
        )
    # Dask waits 30 s by default, which is long to learn of a mistyped address.
    timeout = _seconds("distributed.comm.timeouts.connect")
    try:
        return _OwnClient(
            address,
            security=getattr(scheduler, "security", None),
            timeout=_CONNECT if timeout == 30 else timeout,
            set_as_default=False,
            name="asyncdfo",
        )
    except Exception as error:
        cause = re.sub(
            r"^in <.*?>: ", "", (str(error.__cause__ or "") or str(error)).strip().partition("\n")[0]
        )
        raise ClusterError(
            f"Cannot reach a Dask scheduler at {address} ({cause}). Check the address, that the scheduler "
            "runs, and for tls:// the certificates in Dask's configuration."
        ) from None


def _seconds(setting: str) -> float:
    return float(dask.utils.parse_timedelta(dask.config.get(setting)))


async def _off_the_loop(function: Callable[..., None], *arguments: object) -> None:
    """Runs on a worker's loop, which must not be held up."""
    await asyncio.to_thread(function, *arguments)


class _Kind(NamedTuple):
    """What jobs must have in common to be submitted together."""

    resources: tuple[tuple[str, float], ...]
    worker: str | None
    priority: int
    """Higher for slower blocks, in steps of a fifth of their time."""


class _Cluster:
    def __init__(self, client: Any, run: Run, resources: Resources) -> None:
        self._client, self._run, self._resources = client, run, resources
        self._address = client.scheduler.address
        self._sending: dict[str | None, anyio.Lock] = defaultdict(anyio.Lock)
        self._gathering: dict[_Kind, dict[asyncio.Future[Any], bytes]] = defaultdict(dict)
        self._sent: dict[tuple[str | None, str], float] = {}
        self._present: list[str] = []
        self._worker_jobs = WorkerJobs()

    async def submit(self, job: Job, worker: str | None, seconds: float) -> Reply | Missing | None:
        began = anyio.current_time()
        reply = await self._on_its_loop(partial(self._task, job, worker, seconds))
        if not isinstance(reply, str):
            return reply
        cause = await self._worker_jobs.cause_of_death(reply, anyio.current_time() - began)
        return None if cause is None else Reply(cause, seconds)

    async def _task(self, job: Job, worker: str | None, seconds: float) -> Reply | Missing | str | None:
        """If Dask gives the job up because its workers die, the address of the last."""
        resources = tuple((self._resources[job.call.block] or {}).items())
        # The worker that was just sent the files is preferred. Dask would loosen the resources with it.
        kind = _Kind(resources, None if resources else worker, round(4 * math.log2(seconds + 0.01)))
        future = await self._submitted(kind, pickle.dumps(job))
        fetching = asyncio.ensure_future(future)
        fetching.add_done_callback(lambda done: (future.release(), done.cancelled() or done.exception()))
        try:
            reply: Reply | Missing | None = await asyncio.shield(fetching)
        except distributed.KilledWorker as killed:
            return str(killed.last_worker.address)
        finally:
            # Dask fetches the replies of finished tasks in one request. To cancel it would lose them all.
            if not future.done():
                fetching.cancel()
                future.release()
        return reply

    async def _submitted(self, kind: _Kind, job: bytes) -> Any:
        """Jobs that come within a moment go as one graph, which costs the scheduler far less than many."""
        loop = asyncio.get_running_loop()
        if kind not in self._gathering:
            loop.call_later(_MOMENT, self._submit_all, kind)
        self._gathering[kind][waiter := loop.create_future()] = job
        return await waiter

    def _submit_all(self, kind: _Kind) -> None:
        jobs = {waiter: job for waiter, job in self._gathering.pop(kind).items() if not waiter.done()}
        try:
            futures = self._client.map(
                worker_side.perform,
                list(jobs.values()),
                key=[f"asyncdfo-{os.urandom(16).hex()}" for _ in jobs],
                pure=False,
                priority=kind.priority,
                resources=dict(kind.resources) or None,
                workers=kind.worker and [kind.worker],
                allow_other_workers=kind.worker is not None,
            )
        except Exception as error:
            for waiter in jobs:
                waiter.set_exception(error)
        else:
            for waiter, future in zip(jobs, futures, strict=True):
                waiter.set_result(future)

    async def supply(self, missing: Missing, depot: Depot, asked: float) -> Mapping[str, bytes]:
        worker = missing.worker
        async with self._sending[worker]:
            # Calls that miss the same file at the same time send it once.
            due = [each for each in missing.digests if self._sent.get((worker, each), -math.inf) < asked]
            if due:
                blobs = {digest: depot.blob(digest) for digest in due}
                await self.on_workers(_off_the_loop, worker_side.install, self._run, blobs, workers=[worker])
                self._sent |= {(worker, digest): anyio.current_time() for digest in due}
        return {}

    async def on_workers(self, function: Callable[..., Any], *arguments: Any, workers: Any = None) -> None:
        async def everywhere() -> None:
            replies = await self._client.run(function, *arguments, workers=workers, on_error="return")
            # A worker that has gone is no fault. One that cannot store its files is.
            for address, reply in replies.items() if workers else ():
                if isinstance(reply, OSError) and reply.filename:
                    raise ClusterError(
                        f"The worker {address} cannot store a block's files: {reply}. {_GO_ON}"
                    )

        await self._on_its_loop(everywhere)

    async def watch(self, notify: Callable[[Notice], None]) -> None:
        """Notice a lost scheduler, tell of calls that no worker can take, and keep the workers' leases."""
        patience, told = 2 * _seconds("distributed.comm.timeouts.tcp"), set[str]()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._renew)
            tasks.start_soon(self._learn_jobs)
            while True:
                await anyio.sleep(min(2.0, patience))
                with anyio.move_on_after(patience) as silence:
                    workers = await self._on_its_loop(self._workers)
                if silence.cancelled_caught:
                    raise self._lost(f"no answer for {patience:g} s")
                for text in (wants := self._wants(workers)) - told:
                    notify(Notice(text=text))
                told = wants

    async def _renew(self) -> None:
        while True:
            await anyio.sleep(worker_side.LEASE / 6)
            with anyio.move_on_after(worker_side.LEASE / 6):
                await self.on_workers(worker_side.renew, self._run.key)

    async def _learn_jobs(self) -> None:
        """Ask each worker which job it is, while it lives. One that is busy or dying may not answer."""
        while True:
            if new := [address for address in self._present if address not in self._worker_jobs.by_worker]:
                with anyio.move_on_after(_CONNECT), suppress(ClusterError):
                    ask = partial(self._client.run, os.getenv, JOB_ID, workers=new, on_error="ignore")
                    self._worker_jobs.by_worker |= await self._on_its_loop(ask)
            await anyio.sleep(1.0)

    async def _workers(self) -> list[Mapping[str, float]]:
        identity = await self._client.scheduler.identity()
        self._present = list(identity["workers"])
        return [worker["resources"] for worker in identity["workers"].values()]

    def _wants(self, workers: list[Mapping[str, float]]) -> set[str]:
        if not workers:
            return {f"The scheduler at {self._address} has no workers. Waiting for some to join."}
        needs = {tuple(each.items()): block for block, each in self._resources.items() if each}
        return {
            f"Block {block!r} needs the resources {dict(need)}, which no worker has. Waiting for one to join."
            for need, block in needs.items()
            if not any(all(worker.get(name, 0) >= amount for name, amount in need) for worker in workers)
        }

    async def _on_its_loop(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        async def guarded() -> T:
            try:
                return await work()
            except AsyncDFOError:
                raise
            except (Exception, asyncio.CancelledError) as error:
                # Dask raises CancelledError for a task that the scheduler has dropped.
                if (task := asyncio.current_task()) is not None and task.cancelling():
                    raise
                raise self._explained(error) from error

        if self._client.status != "running":
            raise self._lost("the connection closed")
        try:
            return await wait_for(asyncio.run_coroutine_threadsafe(guarded(), self._client.loop.asyncio_loop))
        except CancelledError:
            raise self._lost("the client was closed") from None

    def _explained(self, error: BaseException) -> ClusterError:
        if self._client.status != "running" or isinstance(error, distributed.comm.CommClosedError):
            return self._lost("the connection closed")
        cause = f"{type(error).__name__}: {str(error).strip()[:500]}"
        return ClusterError(
            f"The cluster at {self._address} could not run a call ({cause}). The scheduler and the workers "
            f"need the same Python, Dask and asyncdfo as the solver. {_GO_ON}"
        )

    def _lost(self, how: str) -> ClusterError:
        return ClusterError(f"The Dask scheduler at {self._address} is lost ({how}). {_GO_ON}")
