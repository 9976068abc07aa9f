"""A pool of threads for plain functions, cheap enough for functions that take microseconds.

A hop to a thread and back costs more than such a function, so hops are shared. The jobs of one turn of the
loop are handed over together, and one thread runs through them. Before each job it wakes one more thread,
which gets the interpreter only if that job blocks or takes long, and then does the same. So slow functions
all overlap, and quick ones cost two hops a round.
"""

import contextvars
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import anyio

from asyncdfo.adapters._process.threads import poster

T = TypeVar("T")


class _Job:
    __slots__ = ("argument", "context", "done", "error", "function", "value", "wanted")

    def __init__(self, function: Callable[[Any], Any], argument: Any) -> None:
        self.function, self.argument = function, argument
        self.context = contextvars.copy_context()
        self.done = anyio.Event()
        self.wanted = True
        self.value: Any = None
        self.error: BaseException | None = None


class Threads:
    """Up to `limit` threads. They are daemons: a function that hangs cannot hold up Ctrl-C or the exit."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._post = poster()
        self._waiting: deque[_Job] = deque()
        self._finished: deque[_Job] = deque()
        self._handover_due = self._delivery_due = False
        self._lock = threading.Lock()
        self._asleep: list[threading.Lock] = []
        self._started = 0
        self._waking = self._closed = False

    async def run(self, function: Callable[[Any], T], argument: Any) -> T:
        """If cancelled, a function that has begun is left to end by itself."""
        job = _Job(function, argument)
        self._waiting.append(job)
        if not self._handover_due:
            self._handover_due = True
            self._post(self._hand_over)
        try:
            await job.done.wait()
        finally:
            job.wanted = False
        if job.error is not None:
            raise job.error
        value: T = job.value
        return value

    def close(self) -> None:
        with self._lock:
            self._closed = True
            while self._asleep:
                self._asleep.pop().release()

    def _hand_over(self) -> None:
        self._handover_due = False
        self._wake_one()

    def _deliver(self) -> None:
        self._delivery_due = False
        while self._finished:
            self._finished.popleft().done.set()

    def _wake_one(self) -> None:
        with self._lock:
            if self._waking or self._closed or not (self._asleep or self._started < self._limit):
                return
            self._waking = True
            if self._asleep:
                self._asleep.pop().release()
                return
            self._started += 1
        try:
            threading.Thread(target=self._work, name="asyncdfo-call", daemon=True).start()
        except RuntimeError as error:
            self._make_do(error)

    def _make_do(self, error: RuntimeError) -> None:
        """The system gives no more threads. Those we have will do, unless there are none."""
        with self._lock:
            self._started = self._limit = self._started - 1
            self._waking = False
        while self._waiting and not self._started:
            job = self._waiting.popleft()
            job.error = error
            job.done.set()

    def _work(self) -> None:
        alarm = threading.Lock()
        alarm.acquire()
        woken = True
        while True:
            with self._lock:
                if self._closed:
                    return
                if woken:
                    self._waking = False
                job = self._waiting.popleft() if self._waiting else None
                if job is None:
                    self._asleep.append(alarm)
            woken = job is None
            if job is None:
                alarm.acquire()
            elif job.wanted:
                self._run(job)

    def _run(self, job: _Job) -> None:
        if self._waiting and not self._waking:
            self._wake_one()
        try:
            job.value = job.context.run(job.function, job.argument)
        except BaseException as error:
            job.error = error
        self._finished.append(job)
        if not self._delivery_due:
            self._delivery_due = True
            self._post(self._deliver)
