"""How a recorded run goes on: what has changed, which calls still hold, and where the solver starts."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal, TypeAlias

import numpy as np

from asyncdfo._actors.coordinator import Solver
from asyncdfo._actors.stream import Stream
from asyncdfo._journal.description import (
    Change,
    Source,
    changes,
    listed,
    newcomers,
    outline_changes,
    outline_of,
)
from asyncdfo._journal.recorded_run import RecordedRun
from asyncdfo._journal.records import Record
from asyncdfo._session.replay import replay
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo.errors import ProblemError, RunFolderError
from asyncdfo.options import Options, build_options
from asyncdfo.result import Status

OnChange: TypeAlias = Literal["refuse", "keep", "discard"]

_HARMLESS = ("workers", "keep_folders", "max_time")
_BROKEN = 5
_CUT_SHORT = (Status.UNFINISHED, Status.INTERRUPTED, Status.STOPPED, Status.FAILED, Status.MAX_TIME)
_WOUND_UP = (Status.MAX_EVALS, Status.STOPPED, Status.MAX_TIME)


def options_now(past: RecordedRun, source: Source | None, given: Mapping[str, Any]) -> Options:
    """The recorded options, then what was edited in the problem file, then what is given."""
    defaults = {option.name: option.default for option in fields(Options)}
    options = {name: value for name, value in past.options.items() if name in defaults}
    if source is not None:
        for name, default in defaults.items():
            if source.options.get(name, default) != past.file_options.get(name, default):
                options[name] = source.options.get(name, default)
    if past.options.get("priority") == "time" != given.get("priority", options["priority"]):
        options["batch"] = source.options.get("batch", 1) if source else 1  # the run had chosen its own
    return build_options({**options, **given})


@dataclass
class Resumption:
    past: RecordedRun
    compiled: Compiled
    notices: list[str] = field(default_factory=list)
    record: Record = field(default_factory=dict)
    """What the journal must say, for the next resume to arrive at the same solver."""
    altered: set[int] = field(default_factory=set)
    """The blocks whose simulators have changed, unless the user trusts what they gave before."""
    _discard: set[int] = field(default_factory=set)
    _forgive: set[int] = field(default_factory=set)
    _restart = False
    _same = True

    def compare(self, problem: Record, on_change: OnChange) -> None:
        """Refuse a changed problem, unless told what to do about it."""
        if self.past.made_by != "run":
            raise RunFolderError(
                f"{self.past.reader.folder} holds the calls of `{self.past.made_by}`, not a run. Start a "
                "run that reuses them: `run FILE --reuse DIR`, or reuse=[...] in Python."
            )
        past, found = self.past, self._changes(problem)
        texts, status = [change.text for change in found], past.best().status
        marks = _marks(past) if found or status is Status.FAILED else {}
        # Where a block has no value on record, there is nothing to mix new ones with.
        if on_change == "refuse" and any(each.block is None or marks[each.block].values for each in found):
            raise RunFolderError(
                f"The problem has changed since the run in {past.reader.folder}:{listed(texts)}\nUndo that, "
                "or choose what to do with the recorded calls: `--on-change keep` trusts them all, and "
                "`--on-change discard` drops those of the changed simulators. In Python, pass "
                'on_change="keep" or "discard".'
            )
        self.altered = {each.block for each in found if each.block is not None and on_change != "keep"}
        called = {block for block, mark in marks.items() if mark.values or mark.failures}
        changed = called.intersection(change.block for change in found)
        self._discard = {block for block in changed if on_change == "discard" or not marks[block].values}
        if status in (Status.FAILED, Status.STALLED):
            # Replayed, the failures that ended the run would end it again, whatever was mended since.
            self._forgive = {n for n, mark in marks.items() if mark.failures and (found or mark.broken)}
        self._restart = bool(self._discard or self._forgive) or any(each.block is None for each in found)
        if past.options.get("priority", "calls") != self.compiled.options.priority:
            self._restart = self._restart or not (past.best().success and self._same)
        if found:
            # An answer stands while all the calls behind it are trusted.
            self._same = self._same and past.best().success and not self._restart
            fate = "The changed blocks' calls are dropped" if self._discard else "The recorded calls are kept"
            self.notices.append(f"{fate}, after these changes: {listed(texts, inline=True)}.")
        if self._forgive:
            names = listed([repr(past.outline.names[block]) for block in sorted(self._forgive)], inline=True)
            self.notices.append(f"Points that failed before may be tried again, in {names}.")
        if problem != past.problem:
            self.record["problem"] = problem

    def _changes(self, problem: Record) -> list[Change]:
        past = self.past
        if broken := outline_changes(past.outline, outline_of(self.compiled)):
            raise RunFolderError(
                f"This is not the problem of the run in {past.reader.folder}:{listed(broken)}\n"
                "Undo that, or start a new run from the best point of this one."
            )
        with past.reader.guarded():
            if logs := newcomers(past.problem, problem):
                self.record["volatile"] = logs
            for block, parts in logs:
                past.volatile.add(block, parts)
            found = list(changes(past.problem, problem, past.outline, past.volatile))
        for name, value in asdict(self.compiled.options).items():
            if (before := past.options.get(name, getattr(Options(), name))) != value and self._matters(
                name, before, value
            ):
                self._same = False
                if name == "maximize":
                    found.append(Change(f"maximize changed from {before} to {value}"))
                else:
                    self.notices.append(f"The option {name} is now {value}. It was {before}.")
        return found

    def _matters(self, option: str, before: Any, now: Any) -> bool:
        """More calls, or an accuracy that it already has, are no reason to go on from an answer."""
        if option == "max_evals" and self.past.best().success and self.compiled.options.search == "local":
            return bool((now or math.inf) < (before or math.inf))
        if option == "accuracy" and now is not None and self.past.best().accuracy <= now:
            return False
        if option in ("priority", "batch") and self.past.best().success and self._is_or_was_timed:
            return False
        return option not in _HARMLESS

    @property
    def _is_or_was_timed(self) -> bool:
        return "time" in (self.past.options.get("priority"), self.compiled.options.priority)

    @property
    def is_over(self) -> bool:
        """Whether the run ended by itself, and nothing gives it a reason to go on."""
        return self._same and self.past.best().status not in _CUT_SHORT

    async def catch_up(self, stream: Stream) -> Solver:
        most = int(stream.nfev().max())
        budget = self.compiled.options.max_evals
        if budget is not None and budget < most:
            raise ProblemError(f"A block has made {most} calls already, so max_evals cannot be {budget}.")
        if not self._restart:
            if (solver := await self._follow(most)) is not None:
                return solver
            self.notices.append(
                "The solver now asks for other points than were recorded. It continues from the last "
                "iterate, with the recorded calls in its models."
            )
        if budget is not None and budget < most + 2:
            raise ProblemError(
                f"The solver must restart from the last iterate, but a block has made {most} of its "
                f"{budget} calls. Raise max_evals."
            )
        past = self.past
        restart = {
            "x": past.x or past.start,
            "discard": sorted(self._discard),
            "forgive": sorted(self._forgive),
        }
        self.record["restart"] = restart
        past.restart(restart, past.lines + 1)
        return (await self._replay())[0]

    async def _follow(self, most: int) -> Solver | None:
        """The solver on the recorded path, unless it leaves that path and so passes over recorded calls.

        A run that met its budget or was stopped took a few last calls that a longer run has no use for. They
        are charged to the budget. That may move the point where it binds, so the replay is then repeated.
        """
        wound_up = self.past.best().status in _WOUND_UP
        for _ in range(2):
            solver, left_over = await self._replay()
            charged = Counter(self.past.spare)
            if left_over is None:
                return None
            if left_over <= charged:
                break
            if not (wound_up and _few(left_over - charged, most)):
                return None
            self.past.spare = dict(charged | left_over)
            if self.compiled.options.max_evals is None:
                break
        else:
            return None
        self.record["spare"] = sorted(self.past.spare.items())
        return solver

    async def _replay(self) -> tuple[Solver, Counter[int] | None]:
        compiled, start = self.compiled, self.past.start
        if start is not None:
            compiled = compile_problem(compiled.problem, compiled.options, np.array(start, dtype=float))
        return await replay(self.past, compiled)


@dataclass
class _Mark:
    """How a block's recorded calls went."""

    values: int = 0
    failures: int = 0
    failures_at_the_end: int = 0

    @property
    def broken(self) -> bool:
        return not self.values or self.failures_at_the_end >= _BROKEN


def _marks(past: RecordedRun) -> dict[int, _Mark]:
    marks, reader = {block: _Mark() for block in range(len(past.outline.names))}, past.reader
    with reader.guarded():
        for call in past.reused_calls():
            marks[call["block"]].values += 1
        for record in reader.records():
            if record["type"] == "call" and past.holds(record, reader.line):
                mark, failed = marks[record["block"]], "error" in record
                mark.values += not failed
                mark.failures += failed
                mark.failures_at_the_end = mark.failures_at_the_end + 1 if failed else 0
    return marks


def _few(left_over: Counter[int], most: int) -> bool:
    return max(left_over.values(), default=0) <= max(4, most / 4)
