"""Brings a fresh solver to where a recorded run broke off, by answering it from the journal.

The solver is deterministic, so it submits the recorded points again, under the same ids. Each recorded call
is delivered by its id, once its inputs have proved to be the same. The journal is read as the calls are
asked for. Rounds are gated, so little more than one round is ever held in memory.

Two kinds of call have no usable id, and are found by their inputs: those in folders of early releases, and
those that a run made after it left the path that the solver takes now, as at the end of a spent budget.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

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

_Inputs: TypeAlias = tuple[object, ...]


class _Call(NamedTuple):
    block: int
    attempt: int
    inputs: _Inputs
    id: int | None
    outcome: Outcome


def _comparable(inputs: Values) -> _Inputs:
    """One item for each input, so that no two points can run together."""
    return tuple(each.tobytes() if isinstance(each, np.ndarray) else each for each in inputs.values())


class Recording:
    """A run's calls: those reused or made before the last restart as `known`, and the rest on demand."""

    def __init__(self, past: RecordedRun, compiled: Compiled) -> None:
        self._past, self._compiled = past, compiled
        self._reader = Reader(past.reader.folder)
        self._unread = self._calls()
        self._by_id: dict[tuple[int, int, int], _Call] = {}
        self._by_inputs: dict[tuple[int, int, _Inputs], _Call] = {}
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
        """The recorded outcome of this request. None if there is none."""
        inputs = _comparable(request.inputs)
        while True:
            if call := self._by_id.pop((block, request.attempt, request.id), None):
                if call.inputs == inputs:
                    break
                self._set_aside(call)
            if call := self._by_inputs.pop((block, request.attempt, inputs), None):
                break
            if not self._read_on():
                return None
        self.taken += 1
        return call.outcome

    def left_over(self) -> Counter[int]:
        """For each block, the recorded calls that the solver has not asked for."""
        while self._read_on():
            pass
        return Counter(call.block for call in self._by_inputs.values())

    def _set_aside(self, call: _Call) -> None:
        self._by_inputs[call.block, call.attempt, call.inputs] = call

    def _read_on(self) -> bool:
        """Read one more call. At the journal's end, set aside those still held. False if neither was due."""
        call = next(self._unread, None)
        if call is None:
            unclaimed, self._by_id = self._by_id, {}
            for each in unclaimed.values():
                self._set_aside(each)
            return bool(unclaimed)
        if call.id is None:
            self._set_aside(call)
            return True
        if earlier := self._by_id.get(key := (call.block, call.attempt, call.id)):
            self._set_aside(earlier)
        self._by_id[key] = call
        return True

    def _calls(self) -> Iterator[_Call]:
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
                    yield _Call(
                        block, record.get("attempt", 0), _comparable(inputs), record.get("id"), outcome
                    )
                else:
                    self._know(record, inputs, outcome)

    def _know(self, record: Record, inputs: Values, outcome: Outcome) -> None:
        number = record["block"]
        block = self._compiled.blocks[number]
        if self._compiled.network.feeds:
            self.known[number].by_inputs.append((inputs, outcome))
            self.known[number].paid += 1
        elif (point := point_within(block, inputs)) is None:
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
