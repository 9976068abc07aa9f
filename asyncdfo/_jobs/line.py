"""The one line to a scheduler that all of a run's jobs share, so that it is asked seldom."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import anyio

from asyncdfo._jobs.scheduler import Listed, Resources, Scheduler, TryLater
from asyncdfo._jobs.tickets import Ticket
from asyncdfo.adapters._process.threads import in_thread

T = TypeVar("T")

ROUTINE_SECONDS = 30.0
"""The longest pause between two listings. Only a listing tells of a job that died without a mark."""
SHORTEST_PAUSE = 1.0
"""Between two listings, however short the jobs are."""


class Line:
    def __init__(self, scheduler: Scheduler, say: Callable[[str], None]) -> None:
        self.scheduler, self._say = scheduler, say
        self.listed_at = -math.inf
        """When the latest listing was asked for. It tells nothing of what was submitted since."""
        self._turn = anyio.Lock()
        self._submitting = threading.Lock()
        self.listing: Sequence[Listed] = ()
        self._by_name: dict[str, list[Listed]] = {}
        self._asking = anyio.Lock()
        self._asked_at = anyio.current_time() - SHORTEST_PAUSE
        self._silences = 0
        self._said: set[str] = set()

    def jobs_named(self, name: str) -> Sequence[Listed]:
        """In the latest listing. There are two only if an answer to a submission was lost."""
        return self._by_name.get(name, ())

    async def refresh(self, pause: float) -> None:
        """List all jobs, if that was last tried this long ago. A silent scheduler gets longer pauses."""
        pause = min(max(pause, SHORTEST_PAUSE * 2 ** min(self._silences, 10)), ROUTINE_SECONDS)
        if self._asking.locked() or (now := anyio.current_time()) < self._asked_at + pause:
            return
        async with self._asking:
            try:
                jobs = await self._ask(self.scheduler.list_jobs)
            except TryLater:
                self._silences += 1
                return
            finally:
                self._asked_at = anyio.current_time()
        self._silences, self.listed_at, self.listing, self._by_name = 0, now, jobs, defaultdict(list)
        for job in jobs:
            self._by_name[job.name].append(job)

    async def submit(self, ticket: Ticket, resources: Resources) -> str | None:
        """The job's id, or None if it is not known whether the scheduler took it. Raises `Refused`."""

        def submit() -> str:
            with self._submitting:
                return self.scheduler.submit(ticket.name, ticket.script, ticket.log, resources)

        async with self._turn:
            try:
                return await self._ask(submit)
            except TryLater:
                return None

    def wait_for_submission(self) -> None:
        """Block until one that is under way has its answer. It goes on though its call was cancelled."""
        with self._submitting:
            pass

    async def cancel(self, jobs: Sequence[Listed]) -> None:
        """The next listing tells whether it worked."""
        with suppress(TryLater):
            await self._ask(self.scheduler.cancel, [job.id for job in jobs])

    def say_once(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            self._say(text)

    async def _ask(self, question: Callable[..., T], *arguments: Any) -> T:
        try:
            return await in_thread(question, *arguments)
        except TryLater as words:
            title = self.scheduler.title
            self.say_once(str(words), f"Waiting for {title}, with nothing lost. It says: {words}")
            raise
