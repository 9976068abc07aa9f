"""Threads for blocking work, and the way back from them to the event loop.

anyio's own threads are limited to 40, and the interpreter waits for an abandoned one before it exits. These
are daemons, as many as are asked for.
"""

import asyncio
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias, TypeVar

import anyio

T = TypeVar("T")
Post: TypeAlias = Callable[[Callable[[], object]], object]
_Job = tuple[Callable[[], None], Callable[[], object]]

_IDLE_SECONDS = 5.0
_idle: list[SimpleQueue[_Job]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def running_library() -> str | None:
    """The library whose loop runs in this thread, if any."""
    trio = sys.modules.get("trio")
    if trio is not None and trio.lowlevel.in_trio_task():
        return "trio"
    with suppress(RuntimeError):
        asyncio.get_running_loop()
        return "asyncio"
    return None


def poster() -> Post:
    """A way for any thread to have a function called on the running loop.

    Unlike `anyio.from_thread`, it does not wait for the loop, and does nothing once the loop has ended.
    """
    schedule: Post
    if running_library() == "trio":
        schedule = sys.modules["trio"].lowlevel.current_trio_token().run_sync_soon
    else:
        schedule = asyncio.get_running_loop().call_soon_threadsafe

    def post(function: Callable[[], object]) -> None:
        try:  # noqa: SIM105 (this runs for every batch of calls, and `suppress` is slower)
            schedule(function)
        except RuntimeError:
            pass

    return post


async def in_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Run a function in a thread. If the caller is cancelled, the thread is left to finish alone."""
    results: list[T] = []
    errors: list[BaseException] = []
    done = anyio.Event()
    post = poster()

    def work() -> None:
        try:
            results.append(function(*arguments))
        except BaseException as error:
            errors.append(error)

    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="asyncdfo call", daemon=True).start()
    inbox.put((work, partial(post, done.set)))
    await done.wait()
    if errors:
        raise errors.pop()
    return results[0]


async def finish_in_thread(function: Callable[..., None], *arguments: Any) -> None:
    """Run a function in a thread, and wait for it even if cancelled."""
    with anyio.CancelScope(shield=True):
        await in_thread(function, *arguments)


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
