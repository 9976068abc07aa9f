"""A run in progress: what both schedules do in the same way."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.coupling import Blocks, Coupling, Wiring
from asyncdfo._admm.form import Statement
from asyncdfo._admm.joint.models import Models
from asyncdfo._admm.outcome import CONSISTENT, FEASIBLE, Candidate
from asyncdfo._base.types import Array, Mask
from asyncdfo._messages import Order, Report, Round
from asyncdfo.events import Iterate, Notice, State
from asyncdfo.options import Options

T = TypeVar("T")
Steps: TypeAlias = Generator[Round | Iterate | Notice, Mapping[int, Report] | None, T]
"""Yields a round and receives its reports, or yields an event and receives None."""

# A variable that has grown by this factor has no optimum to reach.
BOUNDLESS = 1e12
# A noise floor within this factor of the tolerance is not worth the user's attention.
NEAR_ENOUGH = 10.0


class Progress:
    def __init__(
        self,
        statement: Statement,
        options: Options,
        reports: Sequence[Report],
        point: Array,
        earlier: "Progress | None",
    ) -> None:
        """All blocks are at `point`. `earlier` is the part of the run that was made in other scales."""
        self.statement, self.options, self.form = statement, options, statement.form
        self.wiring = Wiring(self.form)
        self.models = Models(self.form, self.wiring)
        self.models.update(dict(enumerate(reports)))
        coupling = self.coupling = Coupling(self.form, self.wiring, Blocks(self.wiring, reports), point)
        self.sign = -1.0 if options.maximize else 1.0
        self.latest = list(coupling.blocks.reports)
        self.calls = sum(report.calls for report in self.latest)
        self.outer = self.inner = self.iterations = 0
        self.residuals = dict.fromkeys(("blocks", "consensus", "coupling", "slack"), np.nan)
        self.tolerances = dict.fromkeys((*self.residuals, "radius"), np.nan)
        self.multiplier_limit = np.inf
        self.stopping = False
        self.anchor = coupling.consensus
        """A point of the polyhedron: the one that all blocks are at if there is one, and otherwise x̄."""
        self.prices = coupling.prices
        self.best = replace(self.candidate(), makeshift=not self.blocks_are_at(point))
        self._gate_tolerance = np.inf
        variables = slice(len(statement.free))
        self._horizon: Array = (
            BOUNDLESS * np.maximum(self.form.scale * np.maximum(np.abs(point), 1.0), 1.0)[variables]
        )
        self._abyss: float = -1e5 * BOUNDLESS * max(abs(self.best.objective), 1.0)
        if earlier is not None:
            self.outer, self.iterations = earlier.outer, earlier.iterations
            self._horizon, self._abyss = earlier._horizon, earlier._abyss
            if not earlier.best.violations.any() and earlier.best.rank < self.best.rank:
                self.best = replace(
                    earlier.best, point=earlier.best.point * (earlier.form.scale / self.form.scale)
                )

    def names(self, which: Mask) -> list[str]:
        return [self.form.layout[number].name for number in np.flatnonzero(which)]

    def with_reason(self, reason: str) -> Mask:
        return np.array([report.reason == reason for report in self.coupling.blocks.reports])

    def allowance(self, tolerance: float) -> Array:
        """How closely each coupling row can be asked to hold, given noise and rounded inputs."""
        models = self.models
        unavoidable = 4.0 * models.row_noise + models.rounding[self.wiring.row_block] * models.row_slopes
        return np.maximum(unavoidable + 1e-14 * np.abs(self.coupling.blocks.exposed), tolerance)

    def candidate(self) -> Candidate:
        allowance = self.allowance(max(FEASIBLE, self.options.tolerance or 0.0))
        blocks, point = self.coupling.blocks, self.anchor
        if self.models.rounding.any():
            point = blocks.as_run(point)
        return Candidate.at(self.form, self.wiring, blocks, point, allowance)

    def blocks_are_at(self, point: Array) -> bool:
        apart = np.abs(point[self.wiring.slot_entry] - self.coupling.blocks.points)
        return bool((apart <= CONSISTENT + self.models.rounding[self.wiring.slot_block]).all())

    def set_anchor(self, point: Array) -> None:
        self.anchor = point
        if self.blocks_are_at(point):
            self.best = min(self.candidate(), self.best, key=lambda candidate: candidate.rank)

    def exchange(
        self, kind: Literal["sweep", "joint", "final"], orders: Mapping[int, Order], tolerance: float
    ) -> Steps[Mapping[int, Report]]:
        """Send orders, and wait until every one of these blocks has reported."""
        reports = (yield Round(kind, orders, tolerance)) if orders else {}
        assert reports is not None
        for number, report in reports.items():
            self.calls += report.calls - self.latest[number].calls
            self.latest[number] = report
        return reports

    def adopt(self, reports: Mapping[int, Report]) -> None:
        self.coupling.blocks.update(reports)
        self.models.update(reports)

    def check(self, needed: Mask) -> None:
        """End the run if one of these blocks can make no more calls."""
        for number in np.flatnonzero(needed).tolist():
            report = self.latest[number]
            if report.obstacle == "failures":
                raise verdicts.only_fails(self.form.layout[number].name, report.error)
            if report.obstacle == "budget":
                spent = np.array([report.obstacle == "budget" for report in self.latest])
                raise verdicts.out_of_calls(self.names(spent), self.options.max_evals)

    def open_outer(self, slack_multiplier: Array, penalty: Array) -> Steps[None]:
        limit = self.multiplier_limit
        self.coupling.restart(np.clip(slack_multiplier, -limit, limit), penalty)
        self.outer, self.inner = self.outer + 1, 0
        yield from self.announce("outer")

    def sweep(self, tolerance: float) -> Steps[tuple[Array, Array, Array]]:
        """The gate, then the updates (21). The caller measures the residuals and announces the sweep."""
        coupling = self.coupling
        self.adopt((yield from self.exchange("sweep", coupling.orders(tolerance), tolerance)))
        residuals = coupling.finish_sweep()
        self._gate_tolerance = tolerance
        self.inner += 1
        anchor = coupling.blocks.mirrored(self.anchor)
        self.set_anchor(anchor if self.blocks_are_at(anchor) else coupling.consensus)
        return residuals

    def announce(self, kind: Literal["outer", "sweep", "joint"]) -> Steps[None]:
        coupling, reports = self.coupling, self.coupling.blocks.reports
        self.iterations += kind != "outer"
        self.residuals["slack"] = float(np.abs(coupling.slack).max(initial=0.0))
        state = State(
            layout=self.form.layout,
            scale=self.form.scale,
            free=self.statement.free,
            points=tuple(report.point for report in reports),
            consensus=coupling.consensus,
            slack=coupling.slack,
            multiplier=coupling.multiplier,
            slack_multiplier=coupling.slack_multiplier,
            multiplier_limit=self.multiplier_limit,
            penalty=coupling.penalty,
            radii=np.array([report.radius for report in reports]),
            reasons=tuple(report.reason for report in reports),
            radius_tolerance=self._gate_tolerance,
        )
        yield Iterate(
            kind=kind,
            outer=self.outer,
            inner=self.inner,
            x=self.statement.x(coupling.consensus),
            fun=self.sign * coupling.objective(),
            nfev=np.array([report.calls for report in self.latest], dtype=np.intp),
            lagrangian=self.sign * coupling.lagrangian(),
            residuals=dict(self.residuals),
            tolerances=dict(self.tolerances),
            state=state,
        )
        if self.stopping:
            raise verdicts.stopped()
        sizes = np.abs(coupling.consensus * self.form.scale)[: len(self._horizon)]
        if (sizes > self._horizon).any() or self.best.objective < self._abyss:
            raise verdicts.unbounded()
        if kind == "sweep":
            self.check(self.with_reason("budget") | self.with_reason("failures"))

    def verdict(self, tolerance: float, *, settled: bool = True) -> verdicts.Halt:
        """The end of a run. It is `settled` if the stopping tests are met, as far as the blocks allow."""
        if (failing := self.with_reason("failures")).any():
            return verdicts.hemmed_in(self.names(failing))
        if (unfit := self.with_reason("misfit")).any():
            return verdicts.not_stationary(self.names(unfit))
        if not settled:
            return verdicts.unsettled()
        noisy, radius = (
            self.with_reason("noise"),
            max(report.radius for report in self.coupling.blocks.reports),
        )
        if noisy.any() and radius > NEAR_ENOUGH * tolerance:
            at_kinks = float(self.models.kink_slopes() @ self.models.floors)
            return verdicts.noise_floor(
                self.names(noisy), 2.0 * float(self.models.noise.sum()) + at_kinks, radius
            )
        return verdicts.converged(max(tolerance, radius) if noisy.any() else tolerance)
