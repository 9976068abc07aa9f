"""Whole points of a wide search: their objective and violation, from real outputs or from models of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from asyncdfo._admm.outcome import Candidate, make_result
from asyncdfo._base.types import Array, Values
from asyncdfo._ledger import block_values
from asyncdfo._messages import Report
from asyncdfo._search import settings
from asyncdfo._statement.compile import Compiled
from asyncdfo.result import Result, Status


@dataclass(frozen=True, eq=False)
class Point:
    at: Array
    """The free variables, scaled."""
    objective: float
    """Signed for a minimization."""
    violation: float
    outputs: Sequence[Values] = ()
    local: Result | None = None
    """That of the local run which has led to it, unfinished if that was given up."""

    @property
    def is_polished(self) -> bool:
        return self.local is not None and self.local.status is not Status.UNFINISHED

    def beats(self, other: "Point") -> bool:
        if self.violation or other.violation:
            return self.violation < (1.0 - settings.MIN_VIOLATION_DECREASE) * other.violation
        return self.objective < other.objective - settings.MIN_OBJECTIVE_DECREASE * abs(other.objective)

    def clearly_beats(self, other: "Point") -> bool:
        """By more than the other's local run could tell. Noise can make a mere sample look the better."""
        margin = float(np.nan_to_num(other.local.accuracy)) if other.local else 0.0
        return self.beats(replace(other, objective=other.objective - margin))


class Evaluator:
    """Holds the problem with its outputs and formulas, in scales that stay for the whole search."""

    def __init__(self, compiled: Compiled, at: Array, reports: Sequence[Report]) -> None:
        self.statement = compiled
        if compiled.has_formulas or any(block.brief.outputs for block in compiled.blocks):
            outputs = [report.outputs for report in reports]
            self.statement = compiled.with_outputs(outputs, list(map(_output_scales, reports)), at)
        self.form = self.statement.form
        self.sign = -1.0 if compiled.options.maximize else 1.0
        self._leeways = np.zeros(len(self.form.low))

    def allow(self, leeways: Array) -> None:
        """From now on, each row may be missed by so much more than its rounding."""
        self._leeways = leeways

    def values(self, outputs: Sequence[Values]) -> list[Array]:
        return [
            block_values(block.brief, each)
            for block, each in zip(self.statement.blocks, outputs, strict=True)
        ]

    def _extended(self, points: Array, values: Sequence[Array]) -> tuple[Array, Array]:
        """x̄ for each row, with the outputs and the formulas' entries, and the formulas' cost there."""
        form = self.form
        points = np.hstack([points, np.tile(form.start[points.shape[1] :], (len(points), 1))])
        for block, own in zip(form.layout, values, strict=True):
            points[:, block.outputs] = own[:, 1:] / form.scale[block.outputs]
        return self.statement.all_completed(points)

    def extended(self, at: Array, values: Sequence[Array]) -> Array:
        return np.asarray(self._extended(at[None], [own[None] for own in values])[0][0])

    def _excess(self, points: Array) -> Array:
        rows = (self.form.matrix @ points.T).T
        return np.asarray(np.maximum(self.form.low - rows, rows - self.form.high))

    def _beyond_leeways(self, excess: Array) -> Array:
        sides = np.abs([self.form.low, self.form.high]).min(axis=0)
        return np.where(excess > self._leeways + settings.ROW_ROUNDING * (1.0 + sides), excess, 0.0)

    def misses(self, points: Array) -> Array:
        return self._beyond_leeways(self._excess(points))

    def objectives_and_excess(self, points: Array, values: Sequence[Array]) -> tuple[Array, Array]:
        """For each point, the objective and how far each row is beyond its limits, which may be negative.

        The objective is infinite where a formula has no value.
        """
        form = self.form
        with np.errstate(all="ignore"):
            points, objectives = self._extended(points, values)
            objectives = objectives + sum(own[:, 0] for own in values) + form.constant
            ridge = 0.5 * form.ridge * (points - form.ridge_centre) ** 2
            objectives += (form.linear * points + form.l1 * np.abs(points) + ridge).sum(axis=1)
            for term in form.terms:
                objectives += [term.value((form.scale * point)[term.index]) for point in points]
            has_value = np.isfinite(objectives) & np.isfinite(points).all(axis=1)
            return np.where(has_value, objectives, np.inf), self._excess(points)

    def objectives_and_violations(self, points: Array, values: Sequence[Array]) -> tuple[Array, Array]:
        """The objective and the violation for each point. Both are infinite where a formula has no value."""
        objectives, excess = self.objectives_and_excess(points, values)
        return objectives, np.where(objectives < np.inf, self._beyond_leeways(excess).sum(axis=1), np.inf)

    def point(self, at: Array, values: Sequence[Array], outputs: Sequence[Values] = ()) -> Point | None:
        (objective,), (violation,) = self.objectives_and_violations(at[None], [own[None] for own in values])
        return Point(at, float(objective), float(violation), outputs) if np.isfinite(objective) else None

    def result(self, best: Point, latest: Sequence[Report], status: Status, message: str) -> Result:
        """For a point that no local run has been at."""
        values = self.values(best.outputs)
        point = self.extended(best.at, values)
        reports = [
            Report(best.at, own, outputs, 0.0, "reached", 0, 0)
            for own, outputs in zip(values, best.outputs, strict=True)
        ]
        return make_result(
            self.statement,
            Candidate(point, reports, best.objective, self.misses(point)),
            latest,
            status=status,
            message=message,
            sign=self.sign,
            prices=np.full(len(self.form.low), np.nan),
            noise=np.zeros(len(reports)),
            iterations=0,
        )


def _output_scales(report: Report) -> Array:
    assert report.values is not None and report.samples is not None
    size, change = np.abs(report.values[1:]), np.ptp(report.samples[1][:, 1:], axis=0)
    return np.where(change > settings.MIN_OUTPUT_CHANGE_SHARE * size, change, np.where(size > 0, size, 1.0))
