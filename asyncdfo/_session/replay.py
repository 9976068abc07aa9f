"""Brings a fresh solver to where a recorded run broke off, by answering it from the journal.

The solver is deterministic, so it submits the recorded points again, under the same ids. Each recorded call
is delivered by its id, once its inputs have proved to be the same.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from anyio.lowlevel import checkpoint

from asyncdfo._actors.coordinator import Solver, Step
from asyncdfo._actors.retries import Asks, Outcome, Request, Searcher, Work
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo._messages import Report, Round
from asyncdfo._session.deliveries import Deliveries
from asyncdfo._session.recording import Recording
from asyncdfo._session.reuse.fallbacks import solver_for
from asyncdfo._session.reuse.known import Informed
from asyncdfo._statement.compile import Compiled
from asyncdfo.events import Iterate, Notice


class Recalling(Informed):
    """Takes from the recording what it holds, and asks only for the rest."""

    def __init__(self, recording: Recording, number: int, spare: int) -> None:
        super().__init__(recording.known[number], recording.void[number] + spare)
        self._take: Callable[[Request], Outcome | None] = lambda request: recording.take(number, request)

    def ask(self, requests: Sequence[Request]) -> Asks[Sequence[Outcome]]:
        recorded = [self._take(request) for request in requests]
        missing = [request for request, outcome in zip(requests, recorded, strict=True) if outcome is None]
        fresh = iter((yield missing) if missing else ())
        return [next(fresh) if outcome is None else outcome for outcome in recorded]


async def replay(past: RecordedRun, compiled: Compiled) -> tuple[Solver, Counter[int] | None]:
    """The solver at its first call that is not recorded, and each block's calls that it did not ask for.

    In place of those, None if it has strayed from the recorded deliveries.
    """
    recording = (Deliveries if compiled.options.priority == "time" else Recording)(past, compiled)
    searchers = [
        Informed(known, recording.void[number])
        if isinstance(recording, Deliveries)
        else Recalling(recording, number, past.spare.get(number, 0))
        for number, known in enumerate(recording.known)
    ]
    solver = solver_for(compiled, searchers, start_is_reused=past.start is not None and not past.restart_line)
    reports: Mapping[int, Report] | None = None
    trail: list[Step] = []
    calls = 0
    while True:
        await checkpoint()
        step, reports = solver.step(reports), None
        if isinstance(step, Iterate):
            trail.append(replace(step, state=None))
        elif isinstance(step, Round):
            reports, solver.unfinished = _play(step, searchers, recording)
            calls, before = recording.taken, calls
            if calls > before:
                trail.clear()
            if reports is None:
                break
        elif not isinstance(step, Notice):
            break
    if isinstance(recording, Deliveries):
        left_over = None if recording.has_strayed() else Counter[int]()
        solver.undelivered, solver.warnings = recording.undelivered(), recording.warnings
    else:
        left_over = recording.left_over()
    # Iterates that followed the last call may have been cut off before they were written.
    solver.backlog = [*trail[len(trail) if left_over else recording.iterates_after :], step]
    solver.readings |= recording.readings
    return solver, left_over


def _play(
    work: Round, searchers: Sequence[Searcher], recording: Recording
) -> tuple[dict[int, Report] | None, dict[int, Work]]:
    """The reports of a round, if the recording holds all of it, or else each block's work from there on."""
    reports: dict[int, Report] = {}
    unfinished: dict[int, Work] = {}
    for number, order in work.orders.items():
        doing = searchers[number].obey(order)
        if isinstance(recording, Deliveries):
            doing = recording.answering(number, doing, searchers)
        try:
            unfinished[number] = _from(next(doing), doing)
        except StopIteration as end:
            reports[number] = end.value
    if not unfinished:
        return reports, {}
    return None, unfinished | {number: _done(report) for number, report in reports.items()}


def _from(requests: Sequence[Request], work: Work) -> Work:
    try:
        while True:
            requests = work.send((yield requests))
    except StopIteration as end:
        report: Report = end.value
        return report


def _done(report: Report) -> Work:
    yield from ()
    return report
