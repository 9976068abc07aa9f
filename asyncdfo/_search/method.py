"""A whole run with discrete variables or a global search, and what it may claim."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.method import Method
from asyncdfo._admm.run_state import Steps
from asyncdfo._admm.verdicts import Halt
from asyncdfo._base.types import Array
from asyncdfo._messages import Visit
from asyncdfo._search import settings
from asyncdfo._search.shared.global_search import GlobalSearch
from asyncdfo._search.shared.neighbourhood import Neighbourhood, probes
from asyncdfo._search.shared.projection import projected
from asyncdfo._search.shared.wide_state import WideState
from asyncdfo._search.verdict import verdict
from asyncdfo._statement.compile import Compiled
from asyncdfo.errors import ProblemError
from asyncdfo.events import Notice
from asyncdfo.result import Optimum, Result, Status

NO_PROOF = "A search of this kind cannot prove that there is no better point."


class WideMethod(Method):
    def __init__(self, compiled: Compiled) -> None:
        self._compiled, self._wide = compiled, WideState(compiled)
        self._nearby = Neighbourhood(self._wide)
        self._global = GlobalSearch(self._wide, self._nearby) if compiled.options.search == "global" else None

    def stop(self) -> None:
        self._wide.request_stop()

    def run(self) -> Steps[Result]:
        state = self._wide
        yield from self._begin()
        assert state.best is not None
        try:
            if self._global is not None:
                yield from self._global.search()
            while state.best not in self._nearby.optima:
                before, end = state.best, (yield from self._nearby.search(state.best, None))
                if not state.best.clearly_beats(end):
                    state.prefer(end)
                if state.best is before:
                    break
        except Halt as halt:
            # A global search may run out of calls on a point that is no better than one it has polished.
            as_good = [each for each in self._nearby.optima if not state.best.clearly_beats(each)]
            if not (self._global and halt.status is Status.MAX_EVALS and as_good):
                return self._ended(halt)
            state.prefer(min(as_good, key=lambda each: (each.violation, each.objective)))
        try:
            return self._ended((yield from verdict(state, state.best)))
        except Halt as halt:
            return self._ended(halt)

    def _ended(self, halt: Halt) -> Result:
        result = self.result(halt.status, halt.message)
        assert result is not None
        return result

    def _begin(self) -> Steps[None]:
        state, compiled = self._wide, self._compiled
        if (start := projected(compiled, state.space, compiled.form.start)) is None:
            raise ProblemError(
                "No values of the discrete variables could be found that meet the linear constraints. "
                "Relax those, or allow more values."
            )
        if not np.array_equal(start, compiled.form.start):
            yield Notice(text=verdicts.MOVED_START)
        blocks = list(enumerate(state.layout))
        for at in self._beside(start):
            reports = yield from state.exchange("start", {n: Visit([at[each.inputs]]) for n, each in blocks})
            if not (failed := [n for n, report in reports.items() if report.values is None]):
                break
        else:
            raise verdicts.no_start(
                blocks[failed[0]][1].name, reports[failed[0]].calls, reports[failed[0]].error
            )
        # The outputs' scales come from how much they change.
        yield from state.sample(
            {
                n: list(probes(state.spaces[n], at[each.inputs], np.ones(len(each.inputs), bool)))
                for n, each in blocks
                if each.output_names
            }
        )
        if state.begin_at(at) is None:
            raise ProblemError("The objective has no value at the start. Choose a start where it has one.")

    def _beside(self, start: Array) -> Iterator[Array]:
        """A failure may be an accident, or belong to one discrete value."""
        state, random = self._wide, np.random.default_rng(self._compiled.options.seed)
        space = state.space
        yield start
        failing = np.zeros(space.size, bool)
        for block, report in zip(state.layout, state.reports, strict=True):
            failing[block.inputs] |= report.values is None
        nudged = (
            space.scattered(start, np.where(failing & space.continuous, each, 0.0), 1, random)[0]
            for each in settings.FAILED_START_DISTANCES
        )
        for point in chain(
            [space.beside(start, failing)],
            islice(space.neighbours(start, failing), settings.MAX_FAILED_START_NEIGHBOURS),
            nudged,
        ):
            if (near := projected(self._compiled, space, point)) is not None:
                yield near

    def result(self, status: Status, message: str) -> Result | None:
        state, compiled = self._wide, self._compiled
        if (best := state.best) is None:
            return None
        if state.running and (so_far := state.running.result(status, "")):
            point = state.from_result(so_far)
            best = point if point is not None and point.beats(best) else best
        result = best.local or state.evaluator.result(best, state.reports, status, "")
        if message and result.violations and not message.startswith("This point misses"):
            message = f"{verdicts.misses(result.violations)} {message}"
        optima = self._global.optima(best) if self._global and message else []
        if self._global and status not in (Status.UNFINISHED, Status.UNBOUNDED, Status.FAILED):
            found = f"It is the best of {len(optima):,} local optima found. " if len(optima) > 1 else ""
            message = f"{message} {found}{NO_PROOF}"
        xs = [result.x if each is best else compiled.x(each.at) for each in optima]
        is_success = status in (Status.CONVERGED, Status.NOISE_FLOOR)
        return replace(
            result,
            status=status,
            message=message,
            accuracy=result.accuracy if is_success else math.nan,
            active_bounds=compiled.active_bounds(best.at),
            optima=tuple(
                Optimum(x=x, fun=state.evaluator.sign * each.objective, variables=compiled.table.named(x))
                for each, x in zip(optima, xs, strict=True)
            ),
        )
