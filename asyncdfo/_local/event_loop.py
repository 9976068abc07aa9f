"""The edges of the event loop: entering it from plain code, and reaching it from threads and signals."""

import asyncio
import contextvars
import ctypes
import signal
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import anyio

from asyncdfo.adapters._process.threads import poster, running_library

T = TypeVar("T")

# A second Ctrl-C sooner than this is impatience, and must not cut short the ending of child processes.
_GRACE = 2.0
_THINKING_GRACE = 0.4
"""For how long the numerics may go on after Ctrl-C, before they are abandoned."""


def clock() -> Callable[[], float]:
    """`anyio.current_time`, less the search for the running loop on each of several readings a call."""
    if running_library() == "trio":
        return anyio.current_time
    return asyncio.get_running_loop().time


async def wait_for(future: Future[T]) -> T:
    """Await a future that another thread completes. Cancelling the wait cancels the future."""
    done, post = anyio.Event(), poster()
    future.add_done_callback(lambda _: post(done.set))
    try:
        await done.wait()
    finally:
        future.cancel()
    return future.result()


def _started(function: Callable[[], T]) -> Future[T]:
    outcome: Future[T] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="asyncdfo", daemon=True).start()
    return outcome


def first_error(error: BaseException) -> BaseException:
    """The error to show a user, out of the groups that task groups wrap it in."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


class Abandoned(BaseException):
    """Raised in the midst of the numerics, which cannot go on after it."""


class Interrupt:
    """A request to stop, which may come from a signal handler or from another thread."""

    def __init__(self) -> None:
        self.requested = False
        """Set at once, so that a long turn of the loop can look at it between two blocks' steps."""
        self.terminated = False
        """Whether it came from the system, as after a lost login, and not from a user who wants no more."""
        self._thinker: int | None = None
        """The loop's thread, while the numerics hold it up so that it cannot act on a request."""
        self._lock = threading.Lock()
        self._cancel: Callable[[], object] | None = None

    def request(self) -> None:
        if self._thinker is not None and not self.requested:
            threading.Timer(_THINKING_GRACE, self._abandon).start()
        self.requested = True
        if self._cancel is not None:
            self._cancel()

    def think(self, step: Callable[[Any], T], argument: object) -> T:
        """A step of the numerics. Raises `Abandoned` if it goes on for too long after a request."""
        try:
            self._thinker = threading.get_ident()
            return step(argument)
        finally:
            with self._lock:
                self._thinker = None

    def _abandon(self) -> None:
        """A signal would only reach the main thread, and in a notebook the loop has another."""
        with self._lock:
            if self._thinker is not None:
                thread, error = ctypes.c_ulong(self._thinker), ctypes.py_object(Abandoned)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Cancel the body when the request comes."""
        post = poster()
        with anyio.CancelScope() as scope:
            self._cancel = lambda: post(scope.cancel)
            if self.requested:
                scope.cancel()
            yield


def run_blocking(main: Callable[[Interrupt], Awaitable[T]]) -> T:
    """Run `main` on a loop of its own, and turn Ctrl-C into a request to stop."""
    interrupt = Interrupt()
    with _signals_to(interrupt):
        if running_library() is None:
            return anyio.run(main, interrupt)
        # A loop runs here already, as in Jupyter, and loops do not nest.
        outcome = _started(partial(contextvars.copy_context().run, _run_beside, main, interrupt))
        try:
            while not wait([outcome], timeout=0.1).done:
                pass
        finally:
            interrupt.request()
        return outcome.result()


def _run_beside(main: Callable[[Interrupt], Awaitable[T]], interrupt: Interrupt) -> T:
    # The context is a copy from the other loop, and may say that it runs here.
    if (sniffio := sys.modules.get("sniffio")) is not None:
        sniffio.current_async_library_cvar.set(None)
    return anyio.run(main, interrupt)


@contextmanager
def _signals_to(interrupt: Interrupt) -> Iterator[None]:
    """Take over the signals that would raise KeyboardInterrupt. Handlers of the user's own stay."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    first: list[float] = []

    def handle(number: int, _: object) -> None:
        if not first:
            interrupt.terminated = number != signal.SIGINT
        first.append(time.monotonic())
        if first[-1] - first[0] > _GRACE:
            raise KeyboardInterrupt
        interrupt.request()

    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    taken = {number: handler for number, handler in handlers.items() if _interrupts(handler)}
    for number in taken:
        signal.signal(number, handle)
    try:
        yield
    finally:
        for number, handler in taken.items():
            signal.signal(number, handler)


def _interrupts(handler: object) -> bool:
    # The handler of a loop that we block would only take effect once the run is over.
    home = getattr(getattr(handler, "func", handler), "__module__", None) or ""
    return handler is signal.default_int_handler or home.startswith(("asyncio.runners", "trio."))
