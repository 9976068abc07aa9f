"""A search on rough blocks as a method: its rounds, its iterates and its claim."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.method import Method
from asyncdfo._admm.run_state import Steps
from asyncdfo._admm.verdicts import Halt
from asyncdfo._base.types import Array, Values
from asyncdfo._dfo.settings import MAX_FAILURES_IN_A_ROW
from asyncdfo._messages import Probe, Report, Round
from asyncdfo._rough import settings
from asyncdfo._rough.ground import Ground, Visited
from asyncdfo._rough.passes import Passes
from asyncdfo._search.shared.iterates import iterate_at
from asyncdfo._statement.compile import Compiled
from asyncdfo.result import Result, Status


class RoughMethod(Method):
    def __init__(
        self,
        compiled: Compiled,
        reports: Sequence[Report],
        outputs: Sequence[Values],
        rough: Collection[int],
        first_objective: float,
        *,
        may_roam: bool,
        is_rough: bool,
    ) -> None:
        """`reports` have every block's raw calls, and `outputs` are those at the statement's start.

        Unless it `may_roam`, its first pass is its last. Unless a block `is_rough`, only failures
        or cliffs have brought it in.
        """
        self._may_roam, self._is_rough = may_roam, is_rough
        self._compiled, self._latest = compiled, list(reports)
        self.ground = Ground(compiled, [each.raw_calls for each in reports], outputs, rough)
        self._first_objective = self.ground.evaluator.sign * first_objective
        self._random = np.random.default_rng([compiled.options.seed, *(each.calls for each in reports)])
        self._failures_in_a_row = np.zeros(len(reports), int)
        self._is_stopping = False

    def stop(self) -> None:
        self._is_stopping = True

    def result(self, status: Status, message: str) -> Result:
        best = min(self.ground.visited, key=lambda each: each.rank)
        return self.ground.evaluator.result(best.point, self._latest, status, message)

    def run(self) -> Steps[Result]:
        passes = Passes(
            self.ground, self._first_objective, self._random, may_roam=self._may_roam, is_rough=self._is_rough
        )
        try:
            yield from self._search(passes)
        except Halt as halt:
            return self.result(halt.status, halt.message)
        if passes.best.point.violation:
            return self.result(Status.INFEASIBLE, verdicts.infeasible().message)
        return self.result(Status.CONVERGED, verdicts.SEARCH_ENDED)

    def _search(self, passes: Passes) -> Steps[None]:
        shown = None
        while not (passes.has_idled and self._is_audit_due()) and (points := passes.next_points()):
            centre = passes.centre()
            if self._failures_in_a_row.max() >= settings.FAILURES_BEFORE_CONTROL:
                points = [self._control(centre)]
            passes.learn(centre, (yield from self._run(points, centre)))
            yield from self._announce(passes.best, is_new=passes.best is not shown)
            shown = passes.best

    def _is_audit_due(self) -> bool:
        """Whether the budget has just room for an audit."""
        budget = self._compiled.options.max_evals or np.inf
        pairs = zip(self._latest, self._compiled.blocks, strict=True)
        return any(
            budget - report.calls <= settings.AUDIT_CALLS + 2 * block.entries.size for report, block in pairs
        )

    def _control(self, centre: Visited) -> Array:
        """A point between two that have worked."""
        other = self.ground.visited[self._random.integers(len(self.ground.visited))]
        way = (other.point.at - centre.point.at) * self._random.uniform(0.01, 0.5)
        nudge = settings.MIN_RADIUS * self._random.random(way.size) * self.ground.moving * (not way.any())
        return self.ground.space.snapped(centre.point.at + way + nudge)

    def _run(self, points: Sequence[Array], centre: Visited) -> Steps[list[Visited | None]]:
        """A block whose inputs are as at the centre is not called."""
        ground, xs = self.ground, [self._compiled.x(at) for at in points]
        due = {
            number: [k for k, at in enumerate(points) if (at != centre.point.at)[layout.inputs].any()]
            for number, layout in enumerate(ground.layout)
        }
        orders = {
            number: Probe([xs[k][ground.blocks[number].block.entries] for k in own])
            for number, own in due.items()
            if own
        }
        reports = (yield Round("joint", orders, 0.0)) if orders else {}
        assert reports is not None
        self._check(reports)
        return [
            ground.add(at, centre, {n: reports[n].probed[due[n].index(k)] for n in orders if k in due[n]})
            for k, at in enumerate(points)
        ]

    def _check(self, reports: Mapping[int, Report]) -> None:
        """Raises `Halt` if a budget is spent, or a simulator has broken."""
        names = [block.name for block in self._compiled.blocks]
        for number, report in reports.items():
            self._latest[number] = report
            for call in report.probed:
                self._failures_in_a_row[number] = 0 if call.outputs else self._failures_in_a_row[number] + 1
        if spent := [names[number] for number, report in reports.items() if report.obstacle]:
            raise verdicts.out_of_calls(spent, self._compiled.options.max_evals)
        if self._failures_in_a_row[number := int(self._failures_in_a_row.argmax())] >= MAX_FAILURES_IN_A_ROW:
            raise verdicts.always_fails(names[number], self._latest[number].error)

    def _announce(self, best: Visited, *, is_new: bool) -> Steps[None]:
        """A new best point may have a higher objective and fewer misses. So it opens an outer iteration."""
        evaluator = self.ground.evaluator
        objective = np.nan if best.point.violation else evaluator.sign * best.point.objective
        if is_new:
            yield replace(iterate_at("outer", evaluator, best.point, self._latest), best=objective)
        yield replace(iterate_at("joint", evaluator, best.point, self._latest), best=objective)
        if self._is_stopping:
            raise verdicts.stopped()
