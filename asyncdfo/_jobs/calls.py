"""Runs the calls of the blocks that have a `job`, and decides what becomes of the jobs when the run ends."""

import tempfile
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

import anyio

from asyncdfo._base import system
from asyncdfo._jobs.cancelling import cancel, scheduler_here
from asyncdfo._jobs.following import Follower
from asyncdfo._jobs.line import Line
from asyncdfo._jobs.scheduler import Refused, State, limit_reached
from asyncdfo._jobs.settings import JobSettings, job_settings
from asyncdfo._jobs.tickets import CALLS, JOBS, Record, Ticket, last_words, point_of, tickets_in
from asyncdfo._journal.journal import Journal, Reader
from asyncdfo._local.calls import Evaluate
from asyncdfo._local.event_loop import Interrupt
from asyncdfo._statement.blocks import CompiledBlock
from asyncdfo.adapters._process.folders import make_folder, no_room, remove
from asyncdfo.adapters._process.threads import finish_in_thread, in_thread
from asyncdfo.errors import CallFailed, ClusterError, ProblemError, RunFolderError
from asyncdfo.events import CallFinished, Event, JobChanged, Notice
from asyncdfo.simulator import Call, Reading

MOST_LOSSES = 5
"""A call whose job is lost this often ends the run: it may be what brings the nodes down."""
CANCEL_SECONDS = 30.0
"""For how long an ending run waits for the scheduler to cancel its jobs."""
_LIMITS = {State.OUT_OF_TIME: "time", State.OUT_OF_MEMORY: "memory"}
"""The endings that fail a call, each with the key of `job` that would prevent it."""
_SHELL_SIGNALS = range(129, 160)
"""The exit codes by which a shell tells that a signal killed its command."""


def _settings_of(blocks: Sequence[CompiledBlock]) -> dict[str, JobSettings]:
    found = {}
    for block in blocks:
        try:
            if block.block.job is not None:
                found[block.name] = job_settings(block.block)
        except ProblemError as error:
            raise ProblemError(f"Block {block.name!r}: {error}") from None
    return found


class Jobs:
    def __init__(
        self,
        blocks: Sequence[CompiledBlock],
        interrupt: Interrupt,
        emit: Callable[[Event], object],
        now: Callable[[], float],
    ) -> None:
        self._names, self._settings = [block.name for block in blocks], _settings_of(blocks)
        self._interrupt, self._emit, self._now = interrupt, emit, now
        self._lines: dict[str, Line] = {}
        self._tickets: list[Ticket] = []
        """All whose outcome is not yet in the journal."""
        self._unclaimed: list[Ticket] = []
        """Those of an earlier sitting that no call has adopted."""
        self._recorded: list[Ticket] = []
        self._seconds: dict[tuple[str, int], float] = {}

    @property
    def are_used(self) -> bool:
        return bool(self._settings)

    @asynccontextmanager
    async def taking_over(
        self, evaluators: Sequence[Evaluate], folder: Path | None, journal: Journal | None = None
    ) -> AsyncIterator[Sequence[Evaluate]]:
        """The blocks' evaluators, with ours for those that have a `job`.

        Only a run that can be resumed gives its journal. It must then pass its events on to `hear`.
        """
        self._journal = journal
        if not self._settings and not (folder and (folder / JOBS).is_dir()):
            yield evaluators
            return
        for name in {settings.scheduler for settings in self._settings.values()}:
            self._lines[name] = Line(scheduler_here(name), self._say)
        # The nodes do not see this machine's temporary folder.
        self._folder = folder or Path(tempfile.mkdtemp(prefix="asyncdfo-jobs-", dir=".")).absolute()
        await self._take_stock()
        failed = False
        try:
            yield [
                self._evaluate if name in self._settings else evaluate
                for name, evaluate in zip(self._names, evaluators, strict=True)
            ]
        except Exception:
            failed = True
            raise
        finally:
            with anyio.CancelScope(shield=True):
                await self._leave(failed)
            for made in [self._folder / JOBS, *([] if folder else [self._folder / CALLS, self._folder])]:
                with suppress(OSError):
                    made.rmdir()

    def seconds_run(self, block: str, number: int) -> float | None:
        """For how long the job of a call that has just ended ran. None if the call was no job."""
        return self._seconds.pop((block, number), None)

    def hear(self, event: Event) -> None:
        if type(event) is CallFinished:
            for ticket in self._tickets:
                if (ticket.record.block, ticket.record.collected) == (event.block, event.number):
                    self._tickets.remove(ticket)
                    self._recorded.append(ticket)
                    break

    async def _take_stock(self) -> None:
        """Sort the tickets that an earlier sitting left."""
        self._tickets = tickets_in(self._folder)
        for half_made in {*(self._folder / JOBS).glob("*")} - {ticket.home for ticket in self._tickets}:
            remove(half_made)
        if any(ticket.record.collected is not None for ticket in self._tickets):
            for event in Reader(self._folder).events():
                self.hear(event)
        for ticket in self._tickets:
            if ticket.record.collected is not None:
                ticket.record = replace(ticket.record, collected=None, keep=False)
                ticket.save()
        self._unclaimed = [t for t in self._tickets if t.record.point and t.record.block in self._settings]
        if self._unclaimed:
            self._say(f"Taking over {_jobs(len(self._unclaimed))} that the run had submitted before.")
        # A finished job of a block that has only lost its `job` still holds a good call.
        others = [ticket for ticket in self._tickets if ticket not in self._unclaimed]
        if stale := [ticket for ticket in others if not (ticket.record.point and ticket.has_ended())]:
            await self._cancel(stale, ", since the block has changed")

    async def _evaluate(self, call: Call) -> Reading:
        call, losses = replace(call, workspace=self._folder / CALLS), 0
        try:
            while True:
                ticket, job, state = await self._run_job(call)
                if ticket.record.timed_out or state in (State.COMPLETED, *_LIMITS):
                    return await self._collect(call, ticket, job, state)
                losses += state is not State.PREEMPTED
                log = last_words(ticket.log)
                never_began = state is State.FAILED and ticket.started_by() is None
                await self._discard(ticket)
                subject = f"Job {job} of block {call.block!r}"
                if never_began:
                    raise ClusterError(
                        f"{subject} failed before its command could start. The nodes must be able to write "
                        f"to {self._folder}: choose a run folder on a shared file system.\n{log}".rstrip()
                    )
                if losses == MOST_LOSSES:
                    raise ClusterError(
                        f"{subject} {state.value}. That call has now lost {losses} jobs, so the run "
                        f"stops. Find the cause, and resume the run.\n{log}".rstrip()
                    )
                self._say(f"{subject} {state.value}, so call {call.number} is submitted again.")
        except ProblemError as error:
            raise ProblemError(f"Block {call.block!r}: {error}") from None
        except OSError as error:
            raise no_room(call, error) from None

    async def _run_job(self, call: Call) -> tuple[Ticket, str | None, State]:
        """Adopt the call's job or submit one, and wait for its end."""

        def report(state: Literal["queued", "running"], job: str | None, seconds: float) -> None:
            changed = partial(JobChanged, block=call.block, number=call.number, time=self._now())
            self._emit(changed(job=job, state=state, seconds=seconds))

        settings, wanted = self._settings[call.block], (call.block, point_of(call))
        line = self._lines[settings.scheduler]
        adopted = next((t for t in self._unclaimed if (t.record.block, t.record.point) == wanted), None)
        if adopted is not None:
            self._unclaimed.remove(adopted)
        report("queued", None, 0.0)
        await self._sweep()
        ticket = adopted or await self._issue(call, settings, line)
        follower = Follower(ticket, settings, line, report)
        try:
            if adopted is None:
                await follower.submit()
            state = await follower.until_end()
        except Refused as words:
            await self._discard(ticket)
            raise ClusterError(
                f"{line.scheduler.title} refused a job of block {call.block!r}. It says: {words}\n"
                "Change the block's `job`."
            ) from None
        return ticket, follower.id, state

    async def _issue(self, call: Call, settings: JobSettings, line: Line) -> Ticket:
        stages, folder = settings.stages, make_folder(call)
        record = Record(settings.scheduler, call.block, point_of(call), call.number, folder.name)
        try:
            launch = await in_thread(stages.set_up, call, folder)
            good = list(filter(stages.succeeded, range(256)))
            with anyio.CancelScope(shield=True):
                ticket = await in_thread(
                    Ticket.issue, self._folder, record, launch, line.scheduler.preamble, good
                )
        except BaseException:
            await finish_in_thread(remove, folder)
            raise
        self._tickets.append(ticket)
        return ticket

    async def _collect(self, call: Call, ticket: Ticket, job: str | None, state: State) -> Reading:
        # The folder must stay until the journal has the outcome.
        as_submitted, keep = replace(call, number=ticket.record.number, keep=True), call.keep
        try:
            outcome: Reading | CallFailed = await in_thread(self._read, as_submitted, ticket, state)
        except CallFailed as failure:
            outcome, keep = CallFailed(f"{failure}\njob: {job}"), True
        self._seconds[call.block, call.number] = await in_thread(ticket.seconds)
        ticket.record = replace(ticket.record, collected=call.number, keep=keep)
        if self._journal is None:
            await self._discard(ticket)
        else:
            await finish_in_thread(ticket.save)
        if isinstance(outcome, CallFailed):
            raise outcome
        return replace(outcome, trace=f"{outcome.trace}\njob: {job}" if call.keep else "")

    def _read(self, call: Call, ticket: Ticket, state: State) -> Reading:
        stages, resources = self._settings[call.block].stages, self._settings[call.block].resources
        if state is State.COMPLETED and (exit := ticket.exit()) is not None:
            place, code = exit
            if code in _SHELL_SIGNALS and not stages.succeeded(code):
                code = 128 - code
            return stages.conclude(call, ticket.folder, place, code)
        if ticket.record.timed_out and stages.timeout is not None:
            raise stages.failure(call, ticket.folder, f"the command timed out after {stages.timeout:g} s")
        key = _LIMITS.get(state, "time")
        raise stages.failure(
            call, ticket.folder, limit_reached("job", state, getattr(resources, key), f"`job.{key}`")
        )

    async def _discard(self, ticket: Ticket) -> None:
        self._tickets.remove(ticket)
        await finish_in_thread(ticket.discard)

    async def _sweep(self) -> None:
        """Discard the tickets of recorded calls, once those are on the disk."""
        if self._recorded and self._journal is not None:
            due, self._recorded = self._recorded, []
            with anyio.CancelScope(shield=True):
                await self._journal.commit()
                for ticket in due:
                    await in_thread(ticket.discard)

    async def _leave(self, failed: bool) -> None:
        """Cancel the jobs, apart from those that a resumed run will be glad of."""
        with suppress(RunFolderError):
            await self._sweep()

        def stays(ticket: Ticket) -> bool:
            if self._journal is None:
                return False
            return self._interrupt.terminated or ticket.has_ended() or (failed and bool(ticket.started_by()))

        if unwanted := [ticket for ticket in self._tickets if not stays(ticket)]:
            await self._cancel(unwanted)
        if left := sum(ticket not in unwanted and not ticket.has_ended() for ticket in self._tickets):
            self._say(
                f"Left {_jobs(left)} with the scheduler, for `resume` to take over. {self._how_to_cancel()}"
            )

    async def _cancel(self, tickets: Sequence[Ticket], why: str = "") -> None:
        def cancel_all() -> list[str]:
            for line in self._lines.values():
                line.wait_for_submission()
            return cancel(tickets)

        trouble = "The scheduler did not answer, so jobs may still run."
        with anyio.move_on_after(CANCEL_SECONDS):
            try:
                ids = await in_thread(cancel_all)
            except ClusterError as error:
                trouble = str(error)
            else:
                self._tickets = [ticket for ticket in self._tickets if ticket not in tickets]
                if ids:
                    self._say(f"Cancelled {_jobs(len(ids))}{why}.")
                return
        self._say(f"{trouble}\n{self._how_to_cancel()}")

    def _how_to_cancel(self) -> str:
        return f"To end the run's jobs: asyncdfo cancel {system.commands.join([str(self._folder)])}"

    def _say(self, text: str) -> None:
        self._emit(Notice(text=text))


def _jobs(count: int) -> str:
    return f"{count:,} job{'s' * (count != 1)}"
