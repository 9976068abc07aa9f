"""Calls on this machine."""

from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager

import anyio

from asyncdfo._runtime.actor import Evaluate
from asyncdfo._runtime.threads import Threads
from asyncdfo.adapters.function import Function
from asyncdfo.simulator import Simulator

CROWD = 256
"""The most threads or processes at once, unless `workers` says otherwise: well within any system's limits."""


@asynccontextmanager
async def calling(simulators: Sequence[Simulator], workers: int | None) -> AsyncIterator[Sequence[Evaluate]]:
    threads = Threads(workers or CROWD)
    try:
        yield [simulator.evaluate for simulator in simulators]
    finally:
        threads.close()
        await close(simulators)


async def close(simulators: Iterable[object]) -> None:
    """All at once, and each once, though blocks may share one."""
    closing = {id(each): each.aclose for each in simulators if hasattr(each, "aclose")}
    with anyio.CancelScope(shield=True):
        async with anyio.create_task_group() as tasks:
            for aclose in closing.values():
                tasks.start_soon(aclose)


def crowd_limit(simulators: Sequence[Simulator], batch: int) -> int | None:
    """A limit on the calls at once, if so many could start that processes or open files would run out."""
    ours = [each for each in simulators if type(each).__module__.startswith("asyncdfo.")]
    return CROWD if batch * sum(not isinstance(each, Function) for each in ours) > CROWD else None
