"""A whole run of a problem with links: a first pass, the search of the lowered problem, and its closing."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from asyncdfo._actors.blas import one_thread
from asyncdfo._actors.retries import Asks, Errand, Work
from asyncdfo._admm import verdicts
from asyncdfo._admm.method import Method
from asyncdfo._admm.qp import convex
from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array
from asyncdfo._journal.description import outline_of
from asyncdfo._journal.recorded_run import no_value
from asyncdfo._links import results, settings
from asyncdfo._links.calls import Calls, Needs, together
from asyncdfo._links.choice import TieChoice
from asyncdfo._links.closing import Closing
from asyncdfo._links.passes import Chain, Pass
from asyncdfo._links.searches import LoweredSearch
from asyncdfo._messages import Report, Round
from asyncdfo._solver.words import without_misses
from asyncdfo._statement.blocks import check_cost
from asyncdfo._statement.compile import Compiled
from asyncdfo.errors import SimulatorError
from asyncdfo.events import Iterate, Notice
from asyncdfo.result import Result, Status

T = TypeVar("T")
_IDLE = Report(np.empty(0), None, {}, 0.0, "reached", 0, 0)


class _OutOfCalls(Exception):
    pass


class _Task(Generic[T]):
    """Work on some real blocks, which the first one's actor carries out. It pauses at the limit of calls."""

    def __init__(self, blocks: Sequence[int], asks: Asks[T]) -> None:
        self.blocks, self._asks = blocks, asks
        self.results: list[T] = []
        """Empty until it has finished."""
        self._replies: Any = None

    def work(self) -> Work:
        while True:
            try:
                with one_thread, np.errstate(all="ignore"):
                    requests = self._asks.send(self._replies)
            except StopIteration as end:
                self.results.append(end.value)
                return _IDLE
            self._replies = (yield requests) if requests else ()
            if not requests:
                return _IDLE


class LinkedMethod(Method):
    def __init__(self, compiled: Compiled, calls: Calls) -> None:
        self._stated, self._calls, self._chain = compiled, calls, Chain(compiled)
        self._sign = -1.0 if compiled.options.maximize else 1.0
        self._current: LoweredSearch | None = None
        self._best_pass: Result | None = None
        self._reports: dict[int, Report] = {}
        """The latest of each real block, for the display."""
        self._budget = calls.limit = compiled.options.max_evals or math.inf
        self._closing_calls = 0
        """Of each block. None are needed where every point is consistent."""
        self._may_hurry = False
        """Whether a search is under way that has not yet been paused for want of time."""
        self._is_stopping = False

    @property
    def _search(self) -> LoweredSearch:
        assert self._current is not None
        return self._current

    def stop(self) -> None:
        self._is_stopping = True
        self._search.method.stop()

    def note_time(self, left: float, whole: float) -> bool:
        """Both are in passes down the chain. True once, when the search is due to pause for a closing."""
        # One pass more, for the calls that are under way.
        if self._may_hurry and self._closing_calls and left <= min(self._closing_calls, whole / 2) + 1:
            self._may_hurry = False
            return True
        return False

    def pause(self) -> None:
        """In lock-step. Under `priority = "time"`, the deliveries carry a warning instead."""
        self._calls.limit = 0

    def result(self, status: Status, message: str) -> Result | None:
        found = self._search.method.result(status, "") if self._current else None
        best = self._better(found and self._search.translated(found), self._best_pass)
        return best and results.announced(best, status, message)

    def run(self) -> Steps[Result]:
        try:
            yield from self._begin()
            found = None
            while found is None or self._is_replaced(self._search.after_end(found)):
                found = yield from self._run_search()
        except _OutOfCalls:
            return self._out_of_calls()
        result = self._search.translated(found)
        if result.success:
            return result
        status, message = (
            found.status,
            results.with_blame(without_misses(found), self._chain, self._search.searchers),
        )
        if status is Status.MAX_EVALS:
            return self._out_of_calls(result)
        if status is Status.STOPPED or (status is not Status.FAILED and not result.is_consistent):
            yield from self._close(None if status is Status.STOPPED else found.x)
        best = self._better(result, self._best_pass) or result
        if status is Status.INFEASIBLE and best.is_consistent and not best.violations:
            status, message = Status.STALLED, verdicts.not_converged().message
        return results.announced(best, status, message)

    def _is_replaced(self, successor: LoweredSearch | None) -> bool:
        if successor is None or self._is_stopping:
            return False
        self._best_pass = self.result(Status.UNFINISHED, "") or self._best_pass
        self._take_up(successor)
        return True

    def _out_of_calls(self, found: Result | None = None) -> Result:
        counts, blocks = self._calls.counts, self._stated.blocks
        busiest = [block.name for block, count in zip(blocks, counts, strict=True) if count == max(counts)]
        halt = verdicts.out_of_calls(busiest, self._stated.options.max_evals)
        best = self._better(found, self._best_pass) if found else self.result(halt.status, "")
        best = best or no_value(outline_of(self._stated), self._stated.x(self._stated.form.start))
        return results.announced(best, halt.status, halt.message)

    def _better(self, one: Result | None, other: Result | None) -> Result | None:
        return min(filter(None, (one, other)), key=lambda each: results.rank(each, self._sign), default=None)

    def _keep(self, x: Array, at: Pass) -> Result:
        result = results.of_pass(x, at, self._chain, self._current.lowered if self._current else None)
        # Of two passes whose loops are still open, the later is the nearer to closing them.
        is_open = self._best_pass is not None and not self._best_pass.is_consistent
        self._best_pass = result if is_open else self._better(self._best_pass, result)
        return result

    # --- Real calls ---

    def _carry_out(
        self, tasks: Sequence[_Task[Any]], kind: Any, tolerance: float = 0.0
    ) -> Steps[list[_Task[Any]]]:
        """One round. Returns the tasks that have met the limit of calls."""
        orders = {task.blocks[0]: Errand(task.work(), task.blocks, self._reports) for task in tasks}
        yield Round(kind, orders, tolerance)
        return [task for task in tasks if not task.results]

    def _on_all_blocks(self, needs: Needs[T], kind: Literal["start", "final"]) -> Steps[T]:
        task = _Task(sorted(self._chain.searched), self._calls.serve(needs))
        if (yield from self._carry_out([task], kind)):
            raise _OutOfCalls
        return task.results[0]

    # --- The start ---

    def _begin(self) -> Steps[None]:
        stated, chain, form = self._stated, self._chain, self._stated.form
        point = convex.project(form, form.start, np.ones(form.start.size))
        start = stated.x(form.start if point is None else point)
        if not np.allclose(start, stated.x(form.start), rtol=1e-9, atol=0.0):
            yield Notice(text=verdicts.MOVED_START)
        self._take_known_guesses(start)
        failed: list[Pass] = []
        for x in _starts(stated, start):
            at = Pass(stated.table.named(x), chain.guesses, chain.network.feeds)
            yield from self._on_all_blocks(chain.run(at, chain.searched), "start")
            if not (at.failures or at.faults):
                choice = TieChoice(chain, at)
                narrow = (feed for feed, name in choice.ties.items() if name not in choice.wide)
                held = {feed: chain.guesses[feed] for feed in narrow if feed in chain.guesses}
                self._keep(x, at)
                at = Pass(at.variables, held, choice.ties)
                yield from self._on_all_blocks(chain.run(at, chain.searched), "start")
            if not (at.failures or at.faults):
                break
            failed.append(at)
        else:
            self._best_pass = None
            raise self._no_start(failed[0])
        if failed:
            yield Notice(text="The chain gives no value at the start, so the run begins at another point.")
        for block in stated.blocks:
            check_cost(block, chain.outputs(at, [block.brief.number]).get(block.name, {}))
        self._best_pass = None
        self._take_up(LoweredSearch.first(chain, self._calls, choice, at, x))
        self._keep(x, at)

    def _take_up(self, search: LoweredSearch) -> None:
        self._current, low = search, search.lowered
        has_open_loop = low.modes or any(tear not in low.ties for tear in self._chain.network.tears)
        most = settings.MAX_CLOSING_PASSES * (settings.CALLS_PER_CLOSED_LOOP if has_open_loop else 1)
        least = min(settings.MIN_CLOSING_PASSES, self._budget / 2)
        wanted = min(max(settings.CLOSING_BUDGET_SHARE * self._budget, least), most)
        self._closing_calls = int(wanted) if low.ties else 0

    def _take_known_guesses(self, x: Array) -> None:
        """A loop that earlier calls have been through begins with the guess of the last one nearest to x."""
        for tear in self._chain.network.tears:
            block = self._stated.blocks[tear.taker]
            here, shape = block.scaling.scaled(x[block.entries]), tear.spec.shape or ()
            known = [
                made.inputs
                for made in reversed(self._calls.of(tear.taker))
                if not isinstance(made.judged, str) and np.shape(made.inputs[tear.name]) == shape
            ]
            if known:
                guess = min(known, key=lambda inputs: np.abs(block.point(inputs) - here).sum())[tear.name]
                guess = np.clip(guess, tear.spec.lower, tear.spec.upper)
                self._chain.guesses[tear] = guess if shape else float(guess)

    def _no_start(self, at: Pass) -> SimulatorError:
        for block, error in at.failures.items():
            return verdicts.no_start(self._stated.blocks[block].name, self._calls.counts[block], error)
        return SimulatorError(f"{next(iter(at.faults.values()))} That is at the start, and next to it.")

    # --- The search ---

    def _run_search(self) -> Steps[Result | None]:
        """Pass the search's rounds and events on, in terms of the real blocks and the user's variables.

        None if another search has taken its place.
        """
        search = self._search
        steps, groups = search.method.run(), _groups(search.lowered.needs)
        reports: Mapping[int, Report] | None = None
        is_searching = True
        self._calls.limit, self._may_hurry = self._budget - self._closing_calls, True
        self._calls.heeded = self._calls.warnings
        while True:
            try:
                step, reports = steps.send(reports), None
            except StopIteration as end:
                found: Result = end.value
                return found
            if isinstance(step, Round):
                is_audit_due, is_searching = is_searching and step.kind == "final", step.kind != "final"
                if is_audit_due and self._is_replaced(search.before_audit()):
                    return None
                reports = yield from self._round(step, groups)
            elif isinstance(step, Iterate):
                search.note(step)
                yield replace(step, x=step.x[: len(self._stated.labels)], state=None)
                if self._is_replaced(search.after_step()):
                    return None
            else:
                yield step

    def _round(self, work: Round, groups: Sequence[Sequence[int]]) -> Steps[dict[int, Report]]:
        """Searches that need the same real block go in lock-step, so that they share its calls."""
        reports: dict[int, Report] = {}

        def obey(number: int) -> Needs[None]:
            searcher = self._search.searchers[number]
            doing: Any = searcher.obey(work.orders[number])
            reports[number] = self._reports[searcher.real] = yield from doing

        tasks = []
        for group in groups:
            if numbers := [number for number in group if number in work.orders]:
                real = {block for number in numbers for block in self._search.searchers[number].needs}
                tasks.append(_Task(sorted(real), self._calls.serve(together(map(obey, numbers)))))
        while tasks := (yield from self._carry_out(tasks, work.kind, work.tolerance)):
            if self._calls.warnings > self._calls.heeded:
                yield from self._close_in_time()
            elif self._calls.limit == self._budget:
                raise _OutOfCalls
            else:
                yield from self._close(None)
        return {number: reports[number] for number in work.orders}

    def _close_in_time(self) -> Steps[None]:
        """A resumed run goes on from here, and may need to close again."""
        before = self._calls.limit, self._may_hurry
        yield from self._close(None)
        (self._calls.limit, self._may_hurry), self._calls.heeded = before, self._calls.warnings

    def _close(self, x: Array | None) -> Steps[None]:
        """Make a consistent design from x, or from the latest iterate unless the search has one as good."""
        low, iterate, self._calls.limit = self._search.lowered, self._search.iterate, self._budget
        self._may_hurry, self._calls.heeded = False, math.inf
        best = self.result(Status.UNFINISHED, "")
        so_far = self._sign * best.fun if best and best.is_consistent and not best.violations else math.inf
        if (
            x is None
            and iterate
            and so_far - self._sign * iterate.fun <= settings.AGREEMENT * abs(iterate.fun)
        ):
            return
        if x is None:
            x = iterate.x if iterate else low.compiled.x(low.compiled.form.start)
        self._chain.forget_unfinished()
        samples = [each.samples for each in self._search.searchers]
        if any(
            block.brief.outputs and not own for block, own in zip(low.compiled.blocks, samples, strict=True)
        ):
            return
        closing, result = Closing(low, self._chain, samples, x), None
        for _ in range(self._closing_calls):
            try:
                passing = closing.next_pass(meets_limits=result is not None and not result.violations)
                found = yield from self._on_all_blocks(passing, "final")
            except _OutOfCalls:
                break
            if found and (result := self._keep(*found)).is_consistent and not result.violations:
                break
        self._chain.forget_unfinished()


def _starts(compiled: Compiled, start: Array) -> Iterator[Array]:
    """The start, points next to it towards the farther bounds, and the stated start if this is another."""
    yield start
    scaling = compiled.scaling
    point, (_, lower, upper) = scaling.scaled(start), scaling.marks
    for step in settings.START_STEPS:
        moved = point + np.where(upper - point >= point - lower, step, -step) * compiled.kept
        projected = convex.project(compiled.form, moved[compiled.free], np.ones(compiled.free.size))
        if projected is not None:
            yield compiled.x(projected)
    if not np.array_equal(stated := scaling.starting_at(compiled.table.start).start, scaling.start):
        yield stated


def _groups(needs: Sequence[set[int]]) -> list[list[int]]:
    """The lowered blocks, in groups that have no real block in common."""
    groups: list[tuple[set[int], list[int]]] = []
    for number, own in enumerate(needs):
        touched = [group for group in groups if not own.isdisjoint(group[0])]
        groups = [group for group in groups if own.isdisjoint(group[0])]
        members = sorted([number, *(each for _, numbers in touched for each in numbers)])
        groups.append((own.union(*(real for real, _ in touched)), members))
    return [numbers for _, numbers in groups]
