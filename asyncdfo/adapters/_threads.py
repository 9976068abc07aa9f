"""Threads for blocking work.

anyio's own threads are limited to 40, and the interpreter waits for an abandoned one before it exits. These
are daemons, as many as are asked for.
"""

import asyncio
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import anyio

T = TypeVar("T")
_Job = tuple[Callable[[], None], Callable[[], None]]

_IDLE_SECONDS = 5.0
_idle: list[SimpleQueue[_Job]] = []
os.register_at_fork(after_in_child=_idle.clear)


async def in_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Run a function in a thread. If the caller is cancelled, the thread is left to finish alone."""
    results: list[T] = []
    errors: list[BaseException] = []
    done = anyio.Event()
    call_soon = _loop_entry()

    def work() -> None:
        try:
            results.append(function(*arguments))
        except BaseException as error:
            errors.append(error)

    def report() -> None:
        with suppress(RuntimeError):  # the loop has closed
            call_soon(done.set)

    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="asyncdfo call", daemon=True).start()
    inbox.put((work, report))
    await done.wait()
    if errors:
        raise errors.pop()
    return results[0]


async def finish_in_thread(function: Callable[..., None], *arguments: Any) -> None:
    """Run a function in a thread, and wait for it even if cancelled."""
    with anyio.CancelScope(shield=True):
        await in_thread(function, *arguments)


def _loop_entry() -> Callable[[Callable[[], None]], object]:
    """How another thread gets a function run on the current event loop."""
    try:
        return asyncio.get_running_loop().call_soon_threadsafe
    except RuntimeError:
        token = import_module("trio").lowlevel.current_trio_token()
        return token.run_sync_soon  # type: ignore[no-any-return]


def _serve(inbox: SimpleQueue[_Job]) -> None:
    while True:
        try:
            work, report = inbox.get(timeout=_IDLE_SECONDS)
        except Empty:
            try:
                _idle.remove(inbox)
            except ValueError:
                continue  # someone has just taken this thread, and a job is on its way
            return
        work()
        # Idle before reporting, so that the caller's next call finds this thread.
        _idle.append(inbox)
        report()
        del work, report
