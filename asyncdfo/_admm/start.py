"""Begins a run, and begins it again when its scales change: a feasible point, first samples, the outputs."""

import numpy as np

from asyncdfo._admm import scales, settings, verdicts
from asyncdfo._admm.form import Statement
from asyncdfo._admm.qp import convex
from asyncdfo._admm.run_state import RunState, Steps
from asyncdfo._base.types import Array
from asyncdfo._messages import Report, Round, Start
from asyncdfo.errors import ProblemError
from asyncdfo.events import Notice
from asyncdfo.options import Options


class Starter:
    """Holds the statement in its present scales, without its outputs."""

    def __init__(self, statement: Statement, options: Options, radius: float, afresh: bool) -> None:
        self._afresh = afresh
        self._statement, self._options, self.radius = statement, options, radius
        self._point = statement.form.start
        self._stretch = np.ones(len(self._point))
        self._reports: list[Report] = []

    def begin(self) -> Steps[RunState]:
        """Project the start on the linear constraints, and take the first samples there."""
        form = self._statement.form
        self._point = _projected_start(self._statement)
        if np.abs(self._point - form.start).max(initial=0.0) > settings.MIN_REPORTED_START_MOVE:
            yield Notice(text=verdicts.MOVED_START)
        if self._options.preset == "default":
            self._rescale(scales.for_moved_start(form, self._point))
        yield from self._sample()
        # The lengths of a fit are not measured at the start, as those of other blocks are.
        if self._options.preset == "default" and any(report.is_fit for report in self._reports):
            yield from self._shrink_strong_scales()
        statement, point = yield from self._with_outputs(None)
        return RunState(statement, self._options, self._reports, point)

    def again(self, state: RunState, factors: Array, outputs: Array | None = None) -> Steps[None]:
        """Multiply the variables' scales by `factors`. `outputs` has the outputs' new ones, by row."""
        self._point = state.anchor[: len(factors)]
        self._reports = state.coupling.blocks.reports[: len(self._reports)]
        if self._rescale(factors):
            yield from self._sample()
        rows = state.wiring.output_rows[: len(self._reports)]
        by_block = None if outputs is None else [outputs[each] for each in rows]
        statement, point = yield from self._with_outputs(by_block)
        state.restate(statement, self._reports, point)

    def tolerance(self) -> float:
        """The last radius. It shrinks as a scale grows, so that no variable loses accuracy."""
        has_kinks = any(report.model and report.model.cuts is not None for report in self._reports)
        asked = self._options.tolerance or (
            settings.DEFAULT_KINK_TOLERANCE if has_kinks else settings.DEFAULT_TOLERANCE
        )
        natural = np.max([1.0 / self._stretch, 1.0 / self._statement.form.scale, np.abs(self._point)], axis=0)
        return max(asked * float(natural.min(initial=1.0)), min(asked, settings.MIN_TOLERANCE))

    def _sample(self) -> Steps[None]:
        layout = self._statement.form.layout
        orders = {
            number: Start(self._point[block.inputs], self.radius, self._stretch[block.inputs], self._afresh)
            for number, block in enumerate(layout)
        }
        reports = yield Round("start", orders, self.radius)
        assert reports is not None
        self._reports, self._afresh = [reports[number] for number in orders], False
        for block, report in zip(layout, self._reports, strict=True):
            if report.values is None:
                raise verdicts.no_start(block.name, report.calls, report.error)

    def _rescale(self, factors: Array) -> bool:
        """Returns whether any scale has changed."""
        if (factors == 1.0).all():
            return False
        self._statement = self._statement.stretched(factors)
        self._point, self._stretch = self._point / factors, self._stretch * factors
        return True

    def _shrink_strong_scales(self) -> Steps[None]:
        shrunk = np.ones(len(self._point))
        for _ in range(settings.MAX_RESCALINGS):
            factors = scales.for_strong(self._statement.form, self._reports, self.radius, shrunk)
            shrunk *= factors
            if not self._rescale(factors):
                break
            yield from self._sample()
            if (shrunk == 1.0).all():
                break

    def _with_outputs(self, units: list[Array] | None) -> Steps[tuple[Statement, Array]]:
        """The statement with outputs and formulas in x̄, and the nearest x̄ that meets all its rows."""
        statement, point, size = self._statement, self._point, len(self._point)
        if statement.has_formulas or any(block.output_names for block in statement.form.layout):
            outputs = [report.outputs for report in self._reports]
            units = units or [scales.for_first_outputs(report) for report in self._reports]
            statement = statement.with_outputs(outputs, units, point)
            point = np.concatenate([point, statement.form.start[size:]])
            weights = np.where(np.arange(len(point)) < size, settings.START_VARIABLE_WEIGHT, 1.0)
            if (projected := convex.project(statement.form, point, weights, hold=size)) is None:
                raise ArithmeticError("the outputs could not be brought to their limits")
            point = projected
            if (point[:size] != self._point).any():
                self._point = point[:size]
                yield from self._sample()
        return statement, point


def _projected_start(statement: Statement) -> Array:
    """If the scales are too far apart for that, the nearest point in scales that even out the rows."""
    form, ones = statement.form, np.ones(len(statement.form.start))
    projected = convex.project(form, form.start, ones)
    if projected is None and len(form.low):
        factors = scales.for_even_rows(form)
        projected = convex.project(statement.stretched(factors).form, form.start / factors, ones)
        projected = None if projected is None else projected * factors
    if projected is None:
        raise ProblemError(
            "No start could be found that meets the constraints and lies in the regularizers' domains. "
            "Give a start that does, or bring the constraints' coefficients closer in size."
        )
    return projected
