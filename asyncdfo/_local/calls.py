"""Calls on this machine."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeAlias

import anyio

from asyncdfo._local.thread_pool import Threads
from asyncdfo.adapters.function import Function
from asyncdfo.simulator import Call, Reading, Simulator

Evaluate: TypeAlias = Callable[[Call], Awaitable[Reading]]

CROWD = 256
"""The most threads or processes at once, unless `workers` says otherwise: well within any system's limits."""


@asynccontextmanager
async def calling(simulators: Sequence[Simulator], workers: int | None) -> AsyncIterator[Sequence[Evaluate]]:
    threads = Threads(workers or CROWD)
    try:
        yield [
            partial(each.evaluate, hop=threads.run) if isinstance(each, Function) else each.evaluate
            for each in simulators
        ]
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


def is_plain(simulator: object) -> bool:
    """Whether it is a plain function, which needs no loop and cannot be stopped."""
    return isinstance(simulator, Function) and not simulator.is_async
