"""The calls of a journal, read as a replay asks for them.

Rounds are gated, so little more than one round is ever held in memory. Two kinds of call have no usable id,
and are found by their inputs: those in folders of early releases, and those that a run made after it left the
path that the solver takes now, as at the end of a spent budget.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from asyncdfo._actors.retries import Outcome, Request, as_answer, comparable
from asyncdfo._base.types import Values
from asyncdfo._journal import records
from asyncdfo._journal.journal import Reader
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo._journal.records import Record
from asyncdfo._session import deadline
from asyncdfo._session.reuse.known import known_from, point_within
from asyncdfo._statement.compile import Compiled
from asyncdfo.simulator import Reading

_Inputs: TypeAlias = tuple[object, ...]


class RecordedCall(NamedTuple):
    block: int
    attempt: int
    inputs: _Inputs
    id: int | None
    outcome: Outcome
    number: int
    asked: Values


class Recording:
    """A run's calls: those reused or made before the last restart as `known`, and the rest on demand."""

    def __init__(self, past: RecordedRun, compiled: Compiled) -> None:
        self._past, self._compiled = past, compiled
        self._reader = Reader(past.reader.folder)
        self._unread = self._calls()
        self._prepare()
        with past.reader.guarded():
            self.known = known_from(past.reused_calls(), compiled.blocks, past.outline)
        self.void: Counter[int] = Counter()
        """For each block, the calls before the restart that it cannot use."""
        self.readings: dict[int, Reading] = {}
        self.taken = self.warnings = 0
        self.iterates_after = 0
        """How many iterates follow the last call."""
        self._read_on()

    def _prepare(self) -> None:
        self._by_id: dict[tuple[int, int, int], RecordedCall] = {}
        self._by_inputs: dict[tuple[int, int, _Inputs], RecordedCall] = {}

    def _note_delivery(self, record: Record) -> None:
        """In lock-step, the ids say it all."""

    def take(self, block: int, request: Request) -> Outcome | None:
        """The recorded outcome of this request. None if there is none."""
        inputs = comparable(request.inputs)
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

    def _set_aside(self, call: RecordedCall) -> None:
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

    def _calls(self) -> Iterator[RecordedCall]:
        past, reader = self._past, self._reader
        with reader.guarded():
            for record in reader.records():
                if reader.line > past.lines:
                    return
                self.iterates_after += record["type"] == "iterate"
                if record["type"] == "notice" and reader.line > past.restart_line:
                    self.warnings += record["text"] == deadline.WARNING
                if record["type"] == "delivery" and reader.line > past.restart_line:
                    self._note_delivery(record)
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
                    attempt, key = record.get("attempt", 0), comparable(inputs)
                    yield RecordedCall(
                        block, attempt, key, record.get("id"), outcome, record["number"], inputs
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
