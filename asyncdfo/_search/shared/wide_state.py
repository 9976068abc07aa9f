"""The state of a discrete or global search, and its three kinds of rounds: visits, sweeps and local runs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from asyncdfo._admm import settings as admm_settings
from asyncdfo._admm import verdicts
from asyncdfo._admm.method import Method
from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array, Mask
from asyncdfo._messages import BeginLocalRun, Explore, Order, Report, Round, Start, Visit
from asyncdfo._search.shared.iterates import iterate_at
from asyncdfo._search.shared.jumps import BlockModels
from asyncdfo._search.shared.points import Evaluator, Point
from asyncdfo._search.shared.projection import holds
from asyncdfo._search.space import Space
from asyncdfo._statement.compile import Compiled, compile_problem
from asyncdfo._statement.constraints.rows import Contradiction
from asyncdfo.errors import ProblemError, SimulatorError
from asyncdfo.events import Iterate
from asyncdfo.result import Result, Status

GiveUp = Callable[[Iterate, int], bool]
"""From a local run's iterate, and the calls that its busiest block has made."""


class WideState:
    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.layout = compiled, compiled.form.layout
        whole = compiled.options.search == "global"
        self._scaling = compiled.scaling.pick(compiled.free)
        self.space = Space(self._scaling, whole=whole)
        self.spaces = [Space(block.scaling, whole=whole) for block in compiled.blocks]
        self.widest = 1 + max(space.size for space in self.spaces)
        """The calls of a linear model, in the block with the most inputs."""
        self.private = np.zeros(self.space.size, bool)
        """The variables that change one block's cost, and nothing else."""
        for block in self.layout:
            self.private[block.inputs] |= ~block.shared & (not block.output_names)
        self.latest: dict[int, Report] = {}
        self.with_samples: dict[int, Report] = {}
        """Each block's last report that holds its samples."""
        self.evaluator: Evaluator
        self.best: Point | None = None
        self.running: Method | None = None
        self._is_stopping = False
        self._outer = 0

    @property
    def left(self) -> float:
        """The calls that every block may still make."""
        return min(report.left for report in self.latest.values())

    @property
    def reports(self) -> list[Report]:
        return [self.latest[number] for number in range(len(self.layout))]

    @property
    def calls(self) -> int:
        """Of all blocks together."""
        return sum(report.calls for report in self.latest.values())

    def _calls(self) -> Array:
        return np.array([report.calls for report in self.reports], float)

    def exchange(
        self, kind: Literal["start", "sweep", "joint"], orders: Mapping[int, Order]
    ) -> Steps[Mapping[int, Report]]:
        reports = (yield Round(kind, orders, 0.0)) if orders else {}
        assert reports is not None
        self.latest |= reports
        self.with_samples |= reports
        for number, report in reports.items():
            if report.obstacle == "failures" and self.best is not None:
                raise verdicts.always_fails(self.layout[number].name, report.error)
        return reports

    def out_of_calls(self) -> verdicts.Halt:
        names = [
            block.name
            for block, report in zip(self.layout, self.reports, strict=True)
            if report.left <= max(self.left, 1)
        ]
        return verdicts.out_of_calls(names, self.compiled.options.max_evals)

    def request_stop(self) -> None:
        self._is_stopping = True

    def begin_at(self, at: Array) -> Point | None:
        """Fix the outputs' scales from the first samples. Returns the first point, if it has a value."""
        self.evaluator = evaluator = Evaluator(self.compiled, at, self.reports)
        outputs = [report.outputs for report in self.reports]
        return self.note(evaluator.point(at, evaluator.values(outputs), outputs))

    def prefer(self, point: Point) -> None:
        """Report this point, in place of one that is no better within the accuracy."""
        self.best = point

    def note(self, point: Point | None) -> Point | None:
        """Keep the point if it is the best so far. Returns it."""
        if point is not None and (self.best is None or point.beats(self.best)):
            self.best = point
        return point

    def sample(self, points: Mapping[int, Sequence[Array]]) -> Steps[None]:
        """Have each block run its own points, side by side."""
        yield from self.exchange("joint", {number: Visit(each) for number, each in points.items() if each})

    def gather(self, centre: Point) -> Steps[list[tuple[Array, Array]]]:
        """Each block's samples. A block whose last report is older than its calls is asked for a new one."""
        stale = [n for n, report in self.latest.items() if report.calls != self.with_samples[n].calls]
        yield from self.sample({number: [centre.at[self.layout[number].inputs]] for number in stale})
        found = [self.with_samples[number].samples for number in range(len(self.layout))]
        return [each for each in found if each is not None]

    def models(self, centre: Point) -> Steps[BlockModels]:
        return BlockModels(self.evaluator, self.spaces, (yield from self.gather(centre)), centre.at)

    def visit(self, at: Array, beside: Point) -> Steps[Point | None]:
        """Run a point, in the blocks whose inputs differ from those at another. None if it has no value."""
        orders = {
            number: Visit([at[block.inputs]])
            for number, block in enumerate(self.layout)
            if not np.array_equal(at[block.inputs], beside.at[block.inputs])
        }
        reports = yield from self.exchange("joint", orders)
        if any(report.values is None and report.left <= 0 for report in reports.values()):
            raise self.out_of_calls()
        return self._point(at, beside, reports)

    def _point(self, at: Array, beside: Point, reports: Mapping[int, Report]) -> Point | None:
        if any(report.values is None for report in reports.values()):
            return None
        outputs = [reports[n].outputs if n in reports else old for n, old in enumerate(beside.outputs)]
        if (point := self.evaluator.point(at, self.evaluator.values(outputs), outputs)) is None:
            return None
        if np.array_equal(at[~self.private], beside.at[~self.private]):
            point = replace(point, violation=beside.violation)
        if (
            self.note(point) is self.best
            and np.abs(at[self.space.discrete]).max(initial=0.0) >= admm_settings.UNBOUNDED_VARIABLE_RATIO
        ):
            raise verdicts.unbounded()
        return point

    def sweep(self, point: Point, how: Literal["nearby", "widely", "roaming"], calls: float) -> Steps[Point]:
        """Each block searches its private variables. The rest stays, so L falls by what their costs do.

        "nearby" sweeps again and again, until every block has tried all neighbouring values.
        """
        searched = self.private & self.space.discrete if how == "nearby" else self.private
        due = {
            number: block.inputs for number, block in enumerate(self.layout) if searched[block.inputs].any()
        }
        while due:
            yield from self.announce("outer", point)
            orders = {
                number: Explore(point.at[inputs], self.private[inputs] | (how == "roaming"), how, calls)
                for number, inputs in due.items()
            }
            reports, at = (yield from self.exchange("sweep", orders)), point.at.copy()
            for number, report in reports.items():
                at[due[number]] = report.point
            if not np.array_equal(at, point.at):
                point = self._point(at, point, reports) or point
            yield from self.announce("sweep", point)
            due = {number: inputs for number, inputs in due.items() if reports[number].has_more}
            if any(reports[number].left <= 0 for number in due):
                raise self.out_of_calls()
        return point

    def announce(self, kind: Literal["outer", "sweep", "joint"], point: Point) -> Steps[None]:
        self._outer += kind == "outer"
        yield from self._tell(iterate_at(kind, self.evaluator, point, self.reports))

    def announce_move(self, point: Point) -> Steps[None]:
        """No step of the method leads to it, so it opens an outer iteration of its own."""
        if holds(self.compiled, point.at):
            yield from self.announce("outer", point)
            yield from self.announce("joint", point)

    def _tell(self, iterate: Iterate) -> Steps[None]:
        assert self.best is not None
        best = math.inf if self.best.violation else self.best.objective
        best = float(np.fmin(best, self.evaluator.sign * iterate.best))
        yield replace(
            iterate, outer=self._outer, best=self.evaluator.sign * best if best < math.inf else math.nan
        )
        if self._is_stopping:
            raise verdicts.stopped()

    def descend(self, start: Point, radius: float | None, give_up: GiveUp | None = None) -> Steps[Point]:
        """A local run on the continuous variables. Returns the start if it cannot begin there."""
        if self.left <= 0 and self.space.continuous.any():
            raise self.out_of_calls()
        options, held = self.compiled.options, np.zeros(len(self.compiled.labels), bool)
        held[self.compiled.free] = self.space.discrete
        radius = options.radius if radius is None else max(radius, options.tolerance or 0.0)
        options = replace(options, search="local", radius=radius)
        try:
            narrow = compile_problem(self.compiled.problem, options, self.compiled.x(start.at), held)
            self.running = Method(narrow, options)
            result = yield from self._drive(self.running, narrow, start.at, give_up)
        except (ProblemError, SimulatorError) as error:
            self.running = None
            # These discrete values may leave the constraints no room, or a formula or a block no value.
            if give_up or isinstance(error, Contradiction | SimulatorError):
                return start
            raise
        self.running, point = None, self.from_result(result) or start
        assert self.best is not None
        if point.beats(self.best) or (start is self.best and not self.best.clearly_beats(point)):
            self.best = point
        if result.status in (Status.MAX_EVALS, Status.UNBOUNDED):
            raise self.out_of_calls() if result.status is Status.MAX_EVALS else verdicts.unbounded()
        return point

    def from_result(self, result: Result) -> Point | None:
        at = self.space.snapped(self._scaling.scaled(result.x[self.compiled.free]))
        outputs = list(result.outputs.values())
        if (point := self.evaluator.point(at, self.evaluator.values(outputs), outputs)) is None:
            return None
        # The local run knows the outputs' noise, so its word on the limits holds.
        violation = max(point.violation, 1e-300) if result.violations else 0.0
        return Point(at, self.evaluator.sign * result.fun, violation, outputs, result)

    def _drive(self, method: Method, narrow: Compiled, at: Array, give_up: GiveUp | None) -> Steps[Result]:
        """Pass a local run's rounds and iterates on, until it ends or is given up."""
        steps, calls, begun = method.run(), self._calls(), False
        reports: Mapping[int, Report] | None = None
        while True:
            try:
                step, reports = steps.send(reports), None
            except StopIteration as end:
                result: Result = end.value
                return result
            if isinstance(step, Round):
                reports = yield (step if begun else self._opening(step, narrow, at))
                self.latest |= reports or {}
                begun = True
            elif isinstance(step, Iterate):
                self._outer += step.kind == "outer"
                yield from self._tell(step)
                if give_up and step.kind != "outer" and give_up(step, int((self._calls() - calls).max())):
                    unfinished = method.result(Status.UNFINISHED, "")
                    assert unfinished is not None
                    return unfinished

    def _opening(self, first: Round, narrow: Compiled, at: Array) -> Round:
        orders: dict[int, Order] = {}
        for number, start in first.orders.items():
            assert isinstance(start, Start)
            moving: Mask = ~self.spaces[number].discrete
            orders[number] = BeginLocalRun(
                narrow.blocks[number].brief, at[self.layout[number].inputs], moving, start
            )
        return replace(first, orders=orders)
