"""A whole run as a generator: the start, one of the two schedules, and the reported point."""

from collections.abc import Mapping

import numpy as np

from asyncdfo._admm import accelerated, convex, published, scales, verdicts
from asyncdfo._admm.form import Form, Statement
from asyncdfo._admm.outcome import Candidate, make_result
from asyncdfo._admm.progress import Progress, Steps
from asyncdfo._admm.verdicts import Halt
from asyncdfo._messages import Confirm, Report, Round, Start
from asyncdfo._types import Array
from asyncdfo.errors import ProblemError
from asyncdfo.events import Notice
from asyncdfo.options import Options
from asyncdfo.result import Result, Status

RADIUS = 0.2
TOLERANCE, FINEST = 1e-6, 3e-8
RESCALINGS = 12


class Method:
    def __init__(self, statement: Statement, options: Options) -> None:
        self._statement, self._options = statement, options
        # An odd radius gives odd points, so short values show a simulator's rounding and nothing else.
        self._radius = max(options.radius or RADIUS, options.tolerance or 0.0) * 0.5 ** (1 / 61)
        self._stretch = np.ones(len(statement.form.start))
        self._progress: Progress | None = None

    def run(self) -> Steps[Result]:
        factors = np.ones(len(self._statement.form.start))
        point = yield from self._feasible_start()
        while True:
            progress = self._progress = yield from self._start(point, factors)
            try:
                if self._options.preset == "published":
                    halt = yield from published.solve(progress)
                else:
                    halt = yield from accelerated.solve(progress, self._radius, self._tolerance(progress))
            except scales.Rescale as rescale:
                factors = rescale.factors
                point = progress.anchor[: len(factors)] / factors
                continue
            except Halt as raised:
                halt = raised
            return (yield from self._conclude(progress, halt))

    def _conclude(self, progress: Progress, halt: Halt) -> Steps[Result]:
        last = yield from self._confirm(progress)
        reported = min(filter(None, (last, progress.best)), key=lambda candidate: candidate.rank)
        if halt.status in (Status.CONVERGED, Status.NOISE_FLOOR, Status.STALLED):
            if last is None:
                halt = halt if halt.status is Status.STALLED else verdicts.unconfirmed()
            elif last.violations.any() and not reported.violations.any():
                halt = verdicts.lost_feasibility()
            elif last.violations.any():
                halt = verdicts.infeasible(progress.statement.violations(reported.violations))
            elif halt.status is not Status.STALLED:
                reported = last
        return self._result(progress, reported, halt.status, halt.message)

    def stop(self) -> None:
        assert self._progress is not None
        self._progress.stopping = True

    def result(self, status: Status, message: str) -> Result | None:
        """The best point so far, with no further call."""
        progress = self._progress
        return None if progress is None else self._result(progress, progress.best, status, message)

    def _tolerance(self, progress: Progress) -> float:
        """A larger scale must not cost a variable its accuracy, so the tolerance makes up for it."""
        scale, asked = self._statement.form.scale, self._options.tolerance or TOLERANCE
        natural = np.maximum(
            np.maximum(1.0 / self._stretch, 1.0 / scale), np.abs(progress.anchor[: len(scale)])
        )
        return max(asked * float(natural.min(initial=1.0)), min(asked, FINEST))

    def _feasible_start(self) -> Steps[Array]:
        form = self._statement.form
        point = _projected(form, form.start, np.ones(len(form.start)))
        if np.abs(point - form.start).max(initial=0.0) > 1e-9:
            yield Notice(text=verdicts.MOVED_START)
        return point

    def _start(self, point: Array, factors: Array) -> Steps[Progress]:
        """Begin at this point, which is in scales that are `factors` times the last ones."""
        reports = yield from self._run_first(point, factors)
        if self._options.preset != "published":
            point, reports = yield from self._balance(point, reports)
        statement = self._statement
        if any(block.output_names for block in statement.form.layout):
            statement = statement.with_outputs(
                [r.outputs for r in reports], [_output_scales(r) for r in reports]
            )
            size, both = len(point), np.concatenate([point, statement.form.start[len(point) :]])
            # Outputs may start with any slack, but variables should stay where the blocks have run.
            both = _projected(
                statement.form, both, np.where(np.arange(len(both)) < size, 1e3, 1.0), hold=size
            )
            if (both[:size] != point).any():
                reports = yield from self._run_first(both, np.ones(size))
            point = both
        return Progress(statement, self._options, reports, point, self._progress)

    def _balance(self, point: Array, reports: list[Report]) -> Steps[tuple[Array, list[Report]]]:
        """Grow the scales that the first samples show to be too small, then shrink the too large."""
        for _ in range(RESCALINGS):
            if ((factors := scales.for_weak(self._statement.form, reports)) == 1.0).all():
                break
            reports = yield from self._run_first(point := point / factors, factors)
        shrunk = np.ones(len(point))
        for _ in range(RESCALINGS if self._progress is None else 0):
            if (
                (factors := scales.for_strong(self._statement.form, reports, self._radius, shrunk)) == 1.0
            ).all():
                break
            reports = yield from self._run_first(point := point / factors, factors)
            if ((shrunk := shrunk * factors) == 1.0).all():
                break
        return point, reports

    def _run_first(self, point: Array, factors: Array) -> Steps[list[Report]]:
        if (factors != 1.0).any():
            self._statement, self._stretch = self._statement.stretched(factors), self._stretch * factors
        layout = self._statement.form.layout
        orders = {
            number: Start(point[block.inputs], self._radius, self._stretch[block.inputs])
            for number, block in enumerate(layout)
        }
        reports = yield Round("start", orders, self._radius)
        assert reports is not None
        for number, block in enumerate(layout):
            if reports[number].values is None:
                raise verdicts.no_start(block.name, reports[number].calls, reports[number].error)
        return [reports[number] for number in orders]

    def _confirm(self, progress: Progress) -> Steps[Candidate | None]:
        """Run the last point in every block that has not yet. None if one of them gives no value."""
        if not progress.blocks_are_at(progress.anchor):
            orders = {
                n: Confirm(progress.anchor[block.inputs]) for n, block in enumerate(progress.form.layout)
            }
            reports: Mapping[int, Report] = yield from progress.exchange("final", orders, 0.0)
            if any(report.values is None for report in reports.values()):
                return None
            progress.coupling.blocks.update(reports)
        return progress.candidate()

    def _result(self, progress: Progress, candidate: Candidate, status: Status, message: str) -> Result:
        prices, form = progress.prices, progress.form
        if status is Status.INFEASIBLE:
            prices = np.full(len(prices), np.nan)
        elif status not in (Status.CONVERGED, Status.NOISE_FLOOR):
            # The prices are those of a step not yet taken, which may meet limits that this point does not.
            rows = form.matrix @ candidate.point
            prices = np.where(np.minimum(rows - form.low, form.high - rows) > 1e-3, 0.0, prices)
        return make_result(
            progress.statement,
            candidate,
            progress.latest,
            status=status,
            message=message,
            sign=progress.sign,
            prices=prices,
            noise=progress.models.noise,
            iterations=progress.iterations,
        )


def _projected(form: Form, point: Array, weights: Array, hold: int = 0) -> Array:
    projected = convex.project(form, point, weights, hold)
    if projected is None:
        raise ProblemError(
            "No start could be found that meets the constraints and lies in the regularizers' domains. "
            "Give a start that does, or bring the constraints' coefficients closer in size."
        )
    return projected


def _output_scales(report: Report) -> Array:
    """How much each coupled output changes over one scale of the block's inputs."""
    assert report.model is not None and report.values is not None
    slope = np.linalg.norm(report.model.gradient[1:], axis=1)
    bend = np.abs(report.model.hessian[1:]).max(axis=(1, 2), initial=0.0)
    size, change = np.abs(report.values[1:]), np.maximum(slope, 0.25 * bend)
    return np.where(change > 1e-9 * size, change, np.where(size > 0, size, 1.0))
