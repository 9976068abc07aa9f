"""Brings a fresh solver to where a recorded run broke off, by answering it from the journal.

The solver is deterministic, so it asks for the recorded points again. They are matched by their inputs and
read as they are asked for: rounds are gated, so little more than one round is ever held in memory.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from anyio.lowlevel import checkpoint

from asyncdfo._actors.coordinator import Solver, Step
from asyncdfo._actors.retries import Asks, Outcome, Request, Searcher, Work, as_answer
from asyncdfo._base.types import Values
from asyncdfo._journal import records
from asyncdfo._journal.journal import Reader
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo._journal.records import Record
from asyncdfo._messages import Report, Round
from asyncdfo._session.reuse.fallbacks import solver_for
from asyncdfo._session.reuse.known import Informed, known_from, point_within
from asyncdfo._statement.compile import Compiled
from asyncdfo.events import Iterate, Notice
from asyncdfo.simulator import Reading

_Key: TypeAlias = tuple[int, int, bytes]


def _key(block: int, attempt: int, inputs: Values) -> _Key:
    values = [np.asarray(value).tobytes() for value in inputs.values()]
    return block, attempt, b"".join(values)


class Recording:
    """A run's calls: those reused or made before the last restart as `known`, and the rest on demand."""

    def __init__(self, past: RecordedRun, compiled: Compiled) -> None:
        self._past, self._compiled = past, compiled
        self._reader = Reader(past.reader.folder)
        self._unread = self._calls()
        self._held: dict[_Key, Outcome] = {}
        with past.reader.guarded():
            self.known = known_from(past.reused_calls(), compiled.blocks, past.outline)
        self.void: Counter[int] = Counter()
        """For each block, the calls before the restart that it cannot use."""
        self.readings: dict[int, Reading] = {}
        self.taken = 0
        self.iterates_after = 0
        """How many iterates follow the last call."""
        self._read_on()

    def take(self, block: int, request: Request) -> Outcome | None:
        key = _key(block, request.attempt, request.inputs)
        while key not in self._held:
            if not self._read_on():
                return None
        self.taken += 1
        return self._held.pop(key)

    def left_over(self) -> Counter[int]:
        while self._read_on():
            pass
        return Counter(block for block, _, _ in self._held)

    def _read_on(self) -> bool:
        if (call := next(self._unread, None)) is not None:
            self._held[call[0]] = call[1]
        return call is not None

    def _calls(self) -> Iterator[tuple[_Key, Outcome]]:
        past, reader = self._past, self._reader
        with reader.guarded():
            for record in reader.records():
                if reader.line > past.lines:
                    return
                self.iterates_after += record["type"] == "iterate"
                if record["type"] != "call":
                    continue
                block, self.iterates_after = record["block"], 0
                if not past.holds(record, reader.line):
                    self.void[block] += 1
                    continue
                inputs, outcome = reader.outline.inputs(record), records.to_outcome(record, reader.outline)
                if isinstance(outcome, Reading):
                    self.readings[block] = outcome
                if reader.line > past.restart_line:
                    yield _key(block, record.get("attempt", 0), inputs), outcome
                else:
                    self._know(record, inputs, outcome)

    def _know(self, record: Record, inputs: Values, outcome: Outcome) -> None:
        number = record["block"]
        block = self._compiled.blocks[number]
        if (point := point_within(block, inputs)) is None:
            self.void[number] += 1
        else:
            self.known[number].add(point, as_answer(block, point, outcome, 1))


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


async def replay(past: RecordedRun, compiled: Compiled) -> tuple[Solver, Counter[int]]:
    """The solver at its first call that is not recorded, and each block's calls that it did not ask for."""
    recording = Recording(past, compiled)
    searchers = [
        Recalling(recording, number, past.spare.get(number, 0)) for number in range(len(compiled.blocks))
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
            reports, solver.unfinished = _play(step, searchers)
            calls, before = recording.taken, calls
            if calls > before:
                trail.clear()
            if reports is None:
                break
        elif not isinstance(step, Notice):
            break
    left_over = recording.left_over()
    # Iterates that followed the last call may have been cut off before they were written.
    solver.backlog = [*trail[len(trail) if left_over else recording.iterates_after :], step]
    solver.readings |= recording.readings
    return solver, left_over


def _play(work: Round, searchers: Sequence[Searcher]) -> tuple[dict[int, Report] | None, dict[int, Work]]:
    """The reports of a round, if the recording holds all of it, or else each block's work from there on."""
    reports: dict[int, Report] = {}
    unfinished: dict[int, Work] = {}
    for number, order in work.orders.items():
        doing = searchers[number].obey(order)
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
