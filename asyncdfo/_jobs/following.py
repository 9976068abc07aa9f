"""One job, from its submission or adoption to its end.

The job's marks are looked at often, and the scheduler is asked when they show a reason. Its word decides how
a job ended: a simulator that is told to stop may well print a number and exit with 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import anyio

from asyncdfo._jobs.line import Line
from asyncdfo._jobs.scheduler import Listed, State
from asyncdfo._jobs.settings import JobSettings
from asyncdfo._jobs.tickets import Ticket, last_words
from asyncdfo.adapters._process.threads import in_thread
from asyncdfo.adapters._reading.found import STDERR

Report: TypeAlias = Callable[[Literal["queued", "running"], str | None, float], None]
"""Gets a job's new state, its id, and the seconds for which it has run."""

FILE_LAG_SECONDS = 90.0
"""For how long a file that a node has written may stay unseen here. NFS caches a folder for up to 60 s."""
_LOOK_SECONDS = 0.1, 5.0
"""The shortest and the longest pause between two looks at a job's marks."""


class Follower:
    def __init__(self, ticket: Ticket, settings: JobSettings, line: Line, report: Report) -> None:
        self._ticket, self._settings, self._line, self._report = ticket, settings, line, report
        self._timeout = settings.stages.timeout or math.inf
        self.id: str | None = None
        """Of the job that has started, or else of the one that the scheduler took in this sitting."""
        self.started = False
        self._alive = False
        """Whether the scheduler's latest word was that it has the job."""
        self._missed_since: float | None = None
        """When it was first found gone, with nothing to say why."""
        self._heard = anyio.current_time()

    async def submit(self) -> None:
        self.id = await self._line.submit(self._ticket, self._settings.resources)
        self._alive, self._heard = self.id is not None, anyio.current_time()

    async def until_end(self) -> State:
        ticket, line, began = self._ticket, self._line, anyio.current_time()
        self._report("queued", self.id, 0.0)
        while True:
            ended, seconds = await self._look()
            pressing = ended or not self._alive or seconds > self._timeout or ticket.record.timed_out
            age = anyio.current_time() - began
            await line.refresh(age / 10 if pressing else math.inf)
            if line.listed_at > self._heard:
                self._heard, jobs = line.listed_at, line.jobs_named(ticket.name)
                await self._look()
                if (state := await self._act_on(jobs)) is not None:
                    return state
            await anyio.sleep(min(max(age / 50, _LOOK_SECONDS[0]), _LOOK_SECONDS[1]))

    async def _look(self) -> tuple[bool, float]:
        """Whether the job's script has ended, and for how long it has run."""
        ticket = self._ticket
        runner, ended, seconds = await in_thread(
            lambda: (ticket.started_by(), ticket.has_ended(), ticket.seconds())
        )
        if runner is not None and not self.started:
            self.id, self.started = runner, True
            self._report("running", runner, seconds)
        return ended, seconds

    async def _act_on(self, jobs: Sequence[Listed]) -> State | None:
        """How the job ended, if it has."""
        active = [job for job in jobs if job.state.is_active and (job.id == self.id or not self.started)]
        self._alive = bool(active)
        if active:
            self._missed_since = None
            await self._watch_over(active)
            return None
        if self.id is None:
            # Should an earlier submission still arrive, only one of the two jobs runs the call.
            await self.submit()
            return None
        listed = next((job.state for job in jobs if job.id == self.id), State.VANISHED)
        state = await in_thread(self._ending, listed)
        if state is State.VANISHED:
            # Its marks may be on their way, or it may have arrived just after the listing.
            self._missed_since = self._missed_since or self._heard
            if self._heard <= self._missed_since + FILE_LAG_SECONDS * (listed is State.COMPLETED):
                return None
        return state

    async def _watch_over(self, active: Sequence[Listed]) -> None:
        record = self._ticket.record
        if not record.timed_out and any(job.seconds - 1 >= self._timeout for job in active):
            # Saved first, or a resumed run would take the cancelled job for a lost one.
            record.timed_out = True
            await in_thread(self._ticket.save)
        if record.timed_out:
            await self._line.cancel(active)
        elif obstacle := active[0].obstacle:
            self._line.say_once(
                f"{record.block} {obstacle}",
                f"Job {active[0].id} of block {record.block!r} is held in the queue. "
                f"{self._line.scheduler.title} gives the reason: {obstacle}",
            )

    def _ending(self, listed: State) -> State:
        """The scheduler soon forgets a job, and lists some causes only in the job's output."""
        ticket, scheduler = self._ticket, self._line.scheduler
        if listed not in (State.COMPLETED, State.FAILED, State.CANCELLED, State.VANISHED):
            return listed
        exit, log = ticket.exit(), last_words(ticket.log)
        if exit is None or not self._settings.stages.succeeded(exit[1]):
            log += f"\n{last_words(ticket.folder / STDERR)}"
        if (told := scheduler.state_in(log)) is not None:
            return told
        if listed in (State.FAILED, State.CANCELLED):
            return listed
        if exit is not None:
            return State.COMPLETED
        return State.CANCELLED if ticket.has_ended() else State.VANISHED
