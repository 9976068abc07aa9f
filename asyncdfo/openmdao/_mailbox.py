"""Runs the solver in a thread of its own, and the model in the thread that the user started it from.

A model is not safe to use from several threads, and its recorders' databases belong to the one that opened
them.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from asyncdfo._local.event_loop import Interrupt, run_blocking
from asyncdfo._session import sitting
from asyncdfo.adapters._process.threads import in_thread
from asyncdfo.errors import CallFailed
from asyncdfo.result import Result

T = TypeVar("T")


class Mailbox:
    def __init__(self) -> None:
        self._jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None] = SimpleQueue()
        self.error: BaseException | None = None
        """What the model has raised, or Ctrl-C. Either ends the run."""

    async def run(self, job: Callable[[], T]) -> T:
        """In the model's thread."""
        future: Future[T] = Future()
        self._jobs.put((job, future))
        return await in_thread(future.result)

    def solve(self, setup: sitting.Setup) -> Result:
        """Serves the jobs until the run has ended."""
        interrupt: Future[Interrupt] = Future()
        outcome: Future[Result] = Future()

        async def main(own: Interrupt) -> Result:
            interrupt.set_result(own)
            return await sitting.run(setup, own)

        def solve() -> None:
            try:
                outcome.set_result(run_blocking(main))
            except BaseException as error:
                outcome.set_exception(error)
            self._jobs.put(None)

        threading.Thread(target=solve, name="asyncdfo", daemon=True).start()
        while not outcome.done():
            self._serve(interrupt)
        while not self._jobs.empty():
            if (left := self._jobs.get()) is not None:
                left[1].cancel()
        return outcome.result()

    def _serve(self, interrupt: Future[Interrupt]) -> None:
        future = None
        try:
            # With a timeout, since Ctrl-C does not end a plain wait on Windows.
            if (item := self._jobs.get(timeout=0.1)) is not None:
                job, future = item
                if self.error is not None:
                    raise CallFailed("The run has been interrupted.")
                future.set_result(job())
        except Empty:
            pass
        except BaseException as error:
            if not isinstance(error, CallFailed):
                self.error = self.error or error
                interrupt.result().request()
            if future is not None and not future.done():
                future.set_exception(CallFailed(str(error)))
