"""A run that may have to begin again, because it has taken a start or a table on trust.

If a block gives no value at a start from an earlier run, the stated start is tried.

Tables guide the search, but no answer and no verdict rests on them. One row of each is run first, and so is
any row that a block would move to. When the search has ended, it begins again from its answer with the real
calls alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._actors.coordinator import Solver
from asyncdfo._admm.method import Method
from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array
from asyncdfo._inference.method import WholeRun
from asyncdfo._links.calls import Calls, CallsByArrival
from asyncdfo._links.method import LinkedMethod
from asyncdfo._messages import Answer, Confirm, Report, Round
from asyncdfo._session.reuse.known import Informed, Lookup, Row
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo.errors import SimulatorError
from asyncdfo.events import Notice
from asyncdfo.result import Result, Status

_FEWEST_CALLS = 3
"""With fewer left, a block cannot both check a row and run a point of its own."""
_SIGMAS = 6.0
"""Two calls with a stated noise differ by more than this many times it once in 45,000."""
_ROUNDING = 1e-12


def solver_for(compiled: Compiled, searchers: Sequence[Informed], *, start_is_reused: bool) -> Solver:
    method: Method
    if compiled.network.feeds:
        method = LinkedMethod(compiled, _calls_of(compiled, searchers))
        solver = Solver(compiled, method, searchers, method.run())
    elif start_is_reused or any(searcher.known.rows for searcher in searchers):
        method = _WithFallbacks(compiled, searchers)
        solver = Solver(compiled, method, searchers, method.run())
    else:
        solver = Solver.of(compiled, searchers)
    readings = (searcher.known.reading for searcher in searchers)
    solver.readings = {number: reading for number, reading in enumerate(readings) if reading is not None}
    return solver


def _calls_of(compiled: Compiled, searchers: Sequence[Informed]) -> Calls:
    calls = (
        CallsByArrival(compiled.blocks, searchers)
        if compiled.options.priority == "time"
        else Calls(compiled.blocks, [searcher.ask for searcher in searchers])
    )
    for number, searcher in enumerate(searchers):
        calls.counts[number] = searcher.spent + searcher.known.paid
        for inputs, outcome in searcher.known.by_inputs:
            calls.add(number, inputs, outcome)
    return calls


class _WithFallbacks(Method):
    def __init__(self, compiled: Compiled, searchers: Sequence[Informed]) -> None:
        self._compiled, self._searchers = compiled, searchers
        self._vouched: set[tuple[int, str]] = set()
        self._method: Method | None = None
        self._best: Result | None = None
        """Of the searches before this one."""
        for searcher in searchers:
            searcher.keeps_calls = True

    def stop(self) -> None:
        assert self._method is not None
        self._method.stop()

    def result(self, status: Status, message: str) -> Result | None:
        best = (self._method and self._method.result(status, message)) or self._best
        return best and replace(best, status=status, message=message)

    def run(self) -> Steps[Result]:
        x = yield from self._check_tables()
        while True:
            guided = any(searcher.known.rows for searcher in self._searchers)
            try:
                ending = yield from self._search(x)
            except SimulatorError:
                if not self._can_start_as_stated(x):
                    raise
                x = None
                yield Notice(
                    text="A block gives no value at the reused start. Trying the stated start instead."
                )
                continue
            if isinstance(ending, Result):
                if not guided or ending.status in (Status.MAX_EVALS, Status.STOPPED):
                    return ending
                self._best = ending
            else:
                self._best = self.result(Status.UNFINISHED, "")
                yield from self._run_rows(ending)
            yield from self._compare()
            if isinstance(ending, Result) or not self._can_check:
                self._forget_rows()
            if self._best is not None:
                x = self._best.x

    @property
    def _can_check(self) -> bool:
        return all(searcher.ledger.left >= _FEWEST_CALLS for searcher in self._searchers)

    def _can_start_as_stated(self, x: Array | None) -> bool:
        compiled = self._compiled
        is_stated = x is None or np.array_equal(x, compiled.table.start.clip(compiled.lower, compiled.upper))
        return not is_stated and self._can_check and self.result(Status.UNFINISHED, "") is None

    def _forget_rows(self) -> None:
        for searcher in self._searchers:
            searcher.known.rows = []

    def _check_tables(self) -> Steps[Array | None]:
        """Run each table's row nearest to the start. Returns the start, or None for the stated one."""
        x: Array | None = self._compiled.scaling.start
        while True:
            for number, row in (yield from self._compare()):
                if np.array_equal(row.answer.point, self._compiled.blocks[number].start):
                    x = None
            due = {}
            for number, searcher in enumerate(self._searchers):
                start = self._compiled.blocks[number].start
                rows = [
                    row for row in searcher.known.rows if (number, row.record["table"]) not in self._vouched
                ]
                if rows:
                    due[number] = min(rows, key=lambda row: np.abs(row.answer.point - start).sum())
            if not due:
                return x
            if not self._can_check:
                yield Notice(
                    text="The tables of earlier results are not used: max_evals is too low to check them."
                )
                self._forget_rows()
                return x
            yield from self._run_rows(due)

    def _search(self, x: Array | None) -> Steps[Result | dict[int, Row]]:
        """To its end, or until blocks report rows as their points. The method never hears of those."""
        compiled = compile_problem(self._compiled.problem, self._compiled.options, x)
        for searcher, block in zip(self._searchers, compiled.blocks, strict=True):
            searcher.begin_again(block)
        rows = {id(row.answer.outputs): row for searcher in self._searchers for row in searcher.known.rows}
        self._method = WholeRun(compiled)
        steps = self._method.run()
        reports: Mapping[int, Report] | None = None
        while True:
            try:
                step = steps.send(reports)
            except StopIteration as end:
                result: Result = end.value
                return result
            reports = yield step
            given = {number: id(report.outputs) for number, report in (reports or {}).items()}
            if leant_on := {number: rows[outputs] for number, outputs in given.items() if outputs in rows}:
                return leant_on

    def _run_rows(self, due: Mapping[int, Row]) -> Steps[None]:
        if not self._can_check:
            return
        for number, row in due.items():
            self._searchers[number].doubted = row
        yield Round("start", {number: Confirm(row.answer.point) for number, row in due.items()}, 0.0)

    def _compare(self) -> Steps[list[tuple[int, Row]]]:
        """A row gives way to a real call at its point, and its table goes if they disagree. Returns those."""
        wrong = []
        for number, searcher in enumerate(self._searchers):
            known, kept, dropped = searcher.known, [], set()
            lookup = Lookup(known)
            for row in known.rows:
                if (table := row.record["table"]) in dropped:
                    continue
                if (real := lookup.at(row.answer.point)) is None:
                    kept.append(row)
                elif fault := next(_faults(row, real, known.block.brief.noise), None):
                    dropped.add(table)
                    wrong.append((number, row))
                    yield Notice(
                        text=f"Block {known.block.name!r}: line {row.record['line']} of {table} disagrees "
                        f"with a fresh call: {fault}. The table is not used."
                    )
                else:
                    self._vouched.add((number, table))
            known.rows = [row for row in kept if row.record["table"] not in dropped]
        return wrong


def _faults(row: Row, real: Answer, noise: Mapping[str, float]) -> Iterator[str]:
    if real.outputs is None:
        cause = (real.error or "").partition("\n")[0].rstrip(".")
        yield f"that gave no value ({cause})"
        return
    assert row.answer.outputs is not None
    if row.record.get("costless") and np.any(real.outputs.get("cost", 0.0)):
        yield "that gives a cost, and the table has no column 'cost'"
    for name, places in row.record["places"].items():
        stated, found = np.ravel(row.answer.outputs[name]), np.ravel(real.outputs.get(name, ()))
        if stated.size != found.size:
            yield f"the table has {stated.size} values of {name}, and the call gave {found.size}"
            continue
        allowed = np.asarray(places) + real.digits.get(name, 0.0) + _SIGMAS * noise.get(name, 0.0)
        for entry in np.flatnonzero(np.abs(stated - found) > allowed + _ROUNDING * np.abs(found)):
            label = f"{name}[{entry}]" if stated.size > 1 else name
            yield f"the table has {label} = {stated[entry]:.12g}, and the call gave {found[entry]:.12g}"
