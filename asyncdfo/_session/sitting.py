"""One sitting of a run: sets up the folder, the simulators and the actors, and takes them down again."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, AbstractContextManager, AsyncExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from anyio.lowlevel import checkpoint

from asyncdfo._actors.blas import one_thread
from asyncdfo._actors.block import Actor, Shared
from asyncdfo._actors.coordinator import Callback, Coordinator, Solver
from asyncdfo._actors.dispatcher import Dispatcher
from asyncdfo._actors.seats import Seats
from asyncdfo._actors.stream import Listener, Stream
from asyncdfo._base.types import Array
from asyncdfo._jobs.calls import Jobs
from asyncdfo._jobs.tickets import disown
from asyncdfo._journal import curve_log, reused
from asyncdfo._journal.description import Source, outline_of
from asyncdfo._journal.journal import Journal, Reader, taken
from asyncdfo._journal.linked_files import LinkedFiles
from asyncdfo._journal.recorded_run import RecordedRun, no_value
from asyncdfo._journal.records import Record
from asyncdfo._links.results import announced, rank
from asyncdfo._local import calls
from asyncdfo._local.calls import Evaluate
from asyncdfo._local.event_loop import Interrupt, clock, first_error
from asyncdfo._local.open_files import affordable_calls
from asyncdfo._session import deadline, workers
from asyncdfo._session.flat_blocks import point_out_flat_blocks
from asyncdfo._session.idle_workers import Adviser
from asyncdfo._session.recorder import Recorder
from asyncdfo._session.resuming import OnChange, Resumption, options_now
from asyncdfo._session.reuse.fallbacks import solver_for
from asyncdfo._session.reuse.gathering import Gathered, gather
from asyncdfo._session.reuse.known import Informed
from asyncdfo._session.sharing.turns import Turns
from asyncdfo._statement.compile import compile_problem
from asyncdfo.adapters import as_simulator
from asyncdfo.errors import AsyncDFOError, ClusterError, RunFolderError
from asyncdfo.events import Notice, RunFinished, RunStarted
from asyncdfo.options import build_options
from asyncdfo.problem import Problem
from asyncdfo.result import Result, Status


@dataclass(frozen=True, kw_only=True)
class Setup:
    """The arguments of `solve` or `resume`, checked."""

    problem: Problem
    options: Mapping[str, Any]
    callback: Callback | None
    on_event: Listener | None
    display: Callable[[], AbstractContextManager[Listener]] | None
    """Makes the live display, if one is wanted."""
    folder: Path | None
    executor: Executor | None
    scheduler: Any
    source: Source | None
    on_change: OnChange | None
    """None for a new run."""
    reuse: Sequence[Path] = ()
    start: Array | None = None
    """In place of the one that the earlier runs suggest."""


async def run(setup: Setup, interrupt: Interrupt) -> Result:
    try:
        async with AsyncExitStack() as stack:
            return await _Session(setup, interrupt, stack).run()
    except BaseExceptionGroup as group:
        error = first_error(group)
    # Outside the handler, so that the error keeps its own cause and the group is not shown as its context.
    raise error


class _Session:
    def __init__(self, setup: Setup, interrupt: Interrupt, stack: AsyncExitStack) -> None:
        self._setup, self._interrupt, self._stack = setup, interrupt, stack
        self._journal: Journal | None = None
        self._past: RecordedRun | None = None
        self._solver: Solver | None = None
        self._earlier: Result | None = None
        """Of a resumed run with links. A replay may skip the closing that found this design."""
        self._begun = False
        if setup.folder is not None and curve_log.holds_curve(setup.folder):
            raise taken(setup.folder) if setup.on_change is None else curve_log.not_a_run(setup.folder)
        if setup.on_change is None or setup.folder is None:
            options = build_options(setup.options)
        else:
            outline = Reader(setup.folder).outline
            self._journal = stack.enter_context(Journal(setup.folder, outline, create=False))
            self._past = RecordedRun(setup.folder)
            options = options_now(self._past, setup.source, setup.options)
        self._deadline = deadline.Deadline(options.max_seconds)
        compiled = compile_problem(setup.problem, options)
        if self._past is None or self._past.options.get("priority") != "time":
            compiled = workers.with_batch(compiled, setup.executor)
        self._compiled, self._workers = compiled, options.workers
        if is_timed := options.priority == "time":
            self._workers = workers.available(compiled, setup.executor)
        self._simulators = [as_simulator(block.block.simulator) for block in compiled.blocks]
        in_threads = setup.executor is None or isinstance(setup.executor, ThreadPoolExecutor)
        self._turns = Turns(compiled, in_this_process=in_threads and setup.scheduler is None)
        self._affordable = None
        if setup.executor is None and setup.scheduler is None:
            most = self._workers or calls.CROWD
            self._affordable = affordable_calls(compiled.blocks, most if is_timed else options.batch, most)
        self._stream = Stream([block.name for block in compiled.blocks], (), clock())
        self._jobs = Jobs(compiled.blocks, interrupt, self._stream.emit, self._stream.now)
        self._files = stack.enter_context(LinkedFiles(setup.folder))
        one_thread.survey()
        self._recorder = Recorder(compiled, self._simulators)
        self._description = self._recorder.description if setup.folder else {}

    async def run(self) -> Result:
        result = None
        try:
            with self._interrupt.scope(), self._deadline.scope:
                result = await self._solve()
        except Exception as error:
            cause = first_error(error)
            if self._begun:
                brief = str(cause) if isinstance(cause, AsyncDFOError) else f"{type(cause).__name__}: {cause}"
                # Whatever failed may fail again here, and must not hide the first error.
                with suppress(Exception):
                    best = self._finish(self._best(Status.FAILED, brief))
                    if isinstance(cause, AsyncDFOError):
                        cause.result = best
            raise
        except BaseException:
            with suppress(Exception):
                self._finish(self._best(Status.INTERRUPTED, "The run was cancelled."))
            raise
        if result is None and not self._interrupt.requested:
            result = self._best(Status.MAX_TIME, deadline.MESSAGE)
            if math.isnan(result.fun):
                result = replace(result, message=deadline.TOO_EARLY)
        return self._finish(result or self._best(Status.INTERRUPTED, "The run was interrupted."))

    async def _solve(self) -> Result:
        if self._past is not None and self._setup.on_change is not None:
            return await self._resume(self._past, self._setup.on_change)
        setup, compiled = self._setup, self._compiled
        gathered = gather(setup.reuse, compiled, self._recorder, setup.start)
        if gathered.result is not None:
            await self._open(gathered)
            return gathered.result
        if gathered.start is not None:
            compiled = compile_problem(compiled.problem, compiled.options, gathered.start)
        for known, block in zip(gathered.known, compiled.blocks, strict=True):
            known.block = block
        try:
            async with self._reach_simulators() as evaluators:
                await self._open(gathered)
                searchers = [Informed(known) for known in gathered.known]
                solver = solver_for(compiled, searchers, start_is_reused=gathered.start is not None)
                return await self._act(solver, evaluators)
        except ClusterError:
            # A scheduler that cannot be reached leaves a run to resume, as a lost one does.
            if not self._begun:
                await self._open(gathered)
            raise

    async def _open(self, gathered: Gathered) -> None:
        record: Record = {"problem": self._description}
        if (folder := self._setup.folder) is not None:
            self._journal = self._stack.enter_context(
                Journal(folder, outline_of(self._compiled), create=True)
            )
            if gathered.calls:
                reused.write(folder, gathered.calls)
                record["reused"] = self._setup.reuse
        self._files.take_over(gathered.files)
        gathered.calls.clear()
        if gathered.start is not None:
            record["start"] = gathered.start
        if volatile := [(block, sorted(parts)) for block, parts in gathered.volatile.items() if parts]:
            record["volatile"] = volatile
        self._begin(record)
        await self._announce()
        self._notify(*self._compiled.notices, *self._turns.notices(), *gathered.notices)

    async def _resume(self, past: RecordedRun, on_change: OnChange) -> Result:
        resumption, self._recorder.logs = Resumption(past, self._compiled), past.volatile.files
        self._recorder.moving.update({block: set(each["moving"]) for block, each in past.steady.items()})
        resumption.compare(self._description, on_change)
        await self._announce()
        if {str(folder) for folder in self._setup.reuse} - set(past.reused or ()):
            self._stream.emit(
                Notice(text="A resumed run cannot reuse further folders. Start a new run to reuse them.")
            )
        if resumption.is_over:
            if resumption.notices:
                # Changes were accepted, and the next resume must not ask about them again.
                self._begin(resumption.record)
                self._notify(*resumption.notices)
            return past.best()
        if self._compiled.network.feeds and "problem" not in resumption.record:
            self._earlier = past.best()
        solver = await resumption.catch_up(self._stream)
        disown(past.reader.folder, [past.outline.names[number] for number in resumption.altered])
        self._begin(resumption.record)
        self._notify(*resumption.notices)
        async with self._reach_simulators() as evaluators:
            return await self._act(solver, evaluators)

    def _reach_simulators(self) -> AbstractAsyncContextManager[Sequence[Evaluate]]:
        setup, compiled = self._setup, self._compiled
        if setup.executor is None and setup.scheduler is None:
            return calls.calling(self._simulators, self._workers)
        from asyncdfo._cluster import remote_calls

        return remote_calls.calling(
            compiled.blocks,
            self._simulators,
            setup.executor,
            setup.scheduler,
            self._stream.emit,
            self._turns.on_workers,
        )

    async def _announce(self) -> None:
        setup, compiled, stream = self._setup, self._compiled, self._stream
        if setup.display is not None:
            stream.listeners.append(self._stack.enter_context(setup.display()))
        if setup.on_event is not None:
            stream.listeners.append(setup.on_event)
        stream.set_clock(0.0)
        stream.emit(
            RunStarted(
                blocks=tuple(stream.tallies),
                labels=compiled.labels,
                lower=compiled.lower,
                upper=compiled.upper,
                max_evals=compiled.options.max_evals,
                workers=self._workers,
                maximize=compiled.options.maximize,
                folder=setup.folder,
                log=compiled.log if compiled.log.any() else None,
            )
        )
        if self._past is not None:
            time = 0.0
            for count, event in enumerate(self._past.reader.events(resuming=True)):
                if isinstance(event, Notice):
                    stream.history(event)  # The user has been told already.
                elif not isinstance(event, RunStarted):
                    time = max(time, getattr(event, "time", 0.0))
                    stream.emit(event)
                if count % 1000 == 999:
                    await checkpoint()
            stream.set_clock(time)

    def _begin(self, record: Record) -> None:
        """From here on, events are news."""
        self._begun = True
        if self._journal is not None:
            self._recorder.begin(self._journal, self._setup.source, record)
            self._stream.listeners.insert(0, self._journal)

    def _notify(self, *texts: str) -> None:
        """The notices with which a sitting begins."""
        unlocked = self._journal.lock.notice if self._journal is not None else None
        for text in filter(None, (unlocked, *texts)):
            self._stream.emit(Notice(text=text))

    async def _act(self, solver: Solver, evaluators: Sequence[Evaluate]) -> Result:
        async with self._jobs.taking_over(evaluators, self._setup.folder, self._journal) as evaluators:
            if self._jobs.are_used:
                self._stream.listeners.append(self._jobs.hear)
            return await self._coordinate(solver, evaluators)

    def _most_at_once(self) -> int | None:
        setup, options, most = self._setup, self._compiled.options, self._workers
        if self._affordable is not None:
            most = self._affordable
            text = f"At most {most} calls run at once, because of the limit on open files (`ulimit -n`)."
            self._stream.emit(Notice(text=text))
        elif most is None and setup.executor is None and setup.scheduler is None:
            most = calls.crowd_limit(self._simulators, options.batch)
        elif most is None:
            # Calls that queued inside the executor would start in the order they came, not the slowest first.
            most = getattr(setup.executor, "_max_workers", None)
        elif options.workers is None and setup.executor is None:
            text = (
                f"Running up to {most} calls at once. Set `workers` to what the machine or cluster can take."
            )
            self._stream.emit(Notice(text=text))
        return most

    def _dispatcher(self, solver: Solver, most: int) -> Dispatcher:
        on_executor, pools = self._setup.executor is not None, self._turns.pools()
        board = workers.board_for(
            self._compiled, self._simulators, pools, self._stream, most, on_executor=on_executor
        )
        dispatcher = Dispatcher(board, self._stream, self._journal, solver.warnings)
        while solver.undelivered:
            dispatcher.recall(*solver.undelivered.pop(0))
        return dispatcher

    async def _coordinate(self, solver: Solver, evaluators: Sequence[Evaluate]) -> Result:
        setup, compiled = self._setup, self._compiled
        self._solver, most = solver, self._most_at_once()
        seats: Seats | Dispatcher | None = None
        if most is not None and compiled.options.priority == "time":
            seats = self._dispatcher(solver, most)
        elif most is not None or self._turns.has_pools:
            seats = self._turns.seats(most)
        workspace = None if setup.folder is None else setup.folder / "calls"
        watched = setup.display is not None or setup.on_event is not None
        shared = Shared(self._stream, self._interrupt, seats, self._jobs, self._journal, workspace, watched)
        actors = []
        for number, (block, evaluate) in enumerate(zip(compiled.blocks, evaluators, strict=True)):
            if self._journal is not None:
                evaluate = self._recorder.noting_side_effects(
                    self._journal, number, evaluate, self._stream.emit
                )
            evaluate = self._deadline.watching(self._files.carrying(block, evaluate))
            actor = Actor(block, solver.searchers[number], evaluate, shared)
            actor.take_over(solver.unfinished.get(number), solver.readings.get(number))
            actors.append(actor)
        dispatcher = seats if isinstance(seats, Dispatcher) else None
        self._stream.listeners += self._deadline.listeners(solver.method, self._stream, dispatcher)
        self._stream.listeners.append(
            Adviser(self._stream, compiled.options, most if self._workers else None)
        )
        result = await Coordinator(solver, shared, setup.callback).run(actors)
        self._deadline.lift()
        if result.success:
            point_out_flat_blocks(self._stream, self._simulators)
        return result

    def _best(self, status: Status, message: str) -> Result:
        if self._solver is not None and (best := self._solver.best(status, message)) is not None:
            sign, earlier = -1.0 if self._compiled.options.maximize else 1.0, self._earlier
            if earlier is not None and rank(earlier, sign) < rank(best, sign):
                return announced(earlier, status, message)
            return best
        if self._past is not None:
            best = self._past.best()
        else:
            best = no_value(outline_of(self._compiled), self._compiled.x(self._compiled.form.start))
        return replace(best, status=status, message=message)

    def _finish(self, result: Result) -> Result:
        folder = None if self._journal is None else self._journal.folder
        result = self._compiled.finish(self._stream.counted(result, folder))
        time = self._stream.now()
        if self._journal is not None and self._begun:
            # Every call is recorded, so a result that finds no room is no reason to withhold it.
            with suppress(RunFolderError):
                self._recorder.end(self._journal)
                self._journal.add_result(result, time)
        self._stream.emit(RunFinished(result=result, time=time))
        return result
