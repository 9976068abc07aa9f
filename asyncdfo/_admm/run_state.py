"""The state of a run, and the steps that both presets share. Only its own methods change it."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from asyncdfo._admm import formula_blocks, settings, verdicts
from asyncdfo._admm.coupling import Blocks, Coupling, Wiring
from asyncdfo._admm.form import Statement
from asyncdfo._admm.joint.models import Models
from asyncdfo._admm.outcome import Candidate
from asyncdfo._base.types import Array, Mask
from asyncdfo._messages import Order, Report, Round
from asyncdfo.events import Iterate, Notice, Reason, State
from asyncdfo.options import Options

T = TypeVar("T")
Steps: TypeAlias = Generator[Round | Iterate | Notice, Mapping[int, Report] | None, T]
"""Yields a round and receives its reports, or yields an event and receives None."""


class RunState:
    def __init__(
        self, statement: Statement, options: Options, reports: Sequence[Report], point: Array
    ) -> None:
        """All blocks are at `point`."""
        self.options = options
        self.sign = -1.0 if options.maximize else 1.0
        self.outer = self.inner = self.iterations = 0
        self._residuals = dict.fromkeys(("blocks", "consensus", "coupling", "slack"), np.nan)
        self._tolerances = dict.fromkeys((*self._residuals, "radius"), np.nan)
        self._multiplier_limit = np.inf
        self._is_stopping = False
        self._gate_tolerance = np.inf
        self._set_problem(statement, reports, point)
        sizes = np.maximum(self.form.scale * np.maximum(np.abs(point), 1.0), 1.0)
        self._largest_sizes: Array = settings.UNBOUNDED_VARIABLE_RATIO * sizes[: len(statement.free)]
        self._lowest_objective: float = -settings.UNBOUNDED_OBJECTIVE_RATIO * max(
            abs(self.best.objective), 1.0
        )

    def _set_problem(self, statement: Statement, reports: Sequence[Report], point: Array) -> None:
        """Build the wiring, the models and the coupling for this statement, with all blocks at `point`."""
        self.statement, self.form = statement, formula_blocks.with_formula_blocks(statement.form)
        self.latest = [*reports, *formula_blocks.reports_at(self.form, point).values()]
        self.calls = sum(report.calls for report in self.latest)
        self.wiring = Wiring(self.form)
        self.models = Models(self.form, self.wiring)
        self.models.update(dict(enumerate(self.latest)))
        self.coupling = Coupling(self.form, self.wiring, Blocks(self.wiring, self.latest), point)
        self.anchor = point
        """A point of the polyhedron: the one that all blocks are at if there is one, and otherwise x̄."""
        self.prices = self.coupling.prices
        first = self.candidate()
        assert first is not None, "a statement refuses a start where a formula has no value"
        self.best = replace(first, beside_start=not self.blocks_are_at(point))

    def restate(self, statement: Statement, reports: Sequence[Report], point: Array) -> None:
        """Go on in other scales, or from another point."""
        best, old = self.best, self.form
        self._set_problem(statement, reports, point)
        if not best.violations.any() and best.rank < self.best.rank and len(old.low) == len(self.form.low):
            self.best = replace(best, point=best.point * (old.scale / self.form.scale))

    def names(self, which: Mask) -> list[str]:
        return [self.form.layout[number].name for number in np.flatnonzero(which)]

    def with_reason(self, reason: Reason) -> Mask:
        return np.array([report.reason == reason for report in self.coupling.blocks.reports])

    def row_tolerances(self, tolerance: float) -> Array:
        """How closely each row can be asked to hold: this tolerance, or what noise and rounding allow."""
        models = self.models
        unavoidable = (
            settings.OUTPUT_NOISE_DEVIATIONS * models.row_noise
            + models.rounding[self.wiring.row_block] * models.row_slopes
        )
        sizes = np.abs(self.coupling.blocks.exposed)
        # However steep an output is, a miss that shows in its own units is a miss.
        shows = np.clip(np.maximum(sizes, self.wiring.row_visible), settings.MIN_STEEP_TOLERANCE_SHARE, 1.0)
        return np.asarray(np.maximum(unavoidable + settings.OUTPUT_ROUNDING_SHARE * sizes, tolerance * shows))

    def leeway(self) -> Array:
        """How far each coupling row's output may be off its constraints, and still count as meeting them."""
        return self.row_tolerances(max(settings.FEASIBILITY_TOLERANCE, self.options.tolerance or 0.0))

    def candidate(self) -> Candidate | None:
        """The anchor as a point that may be reported. None if a formula has no value there."""
        point = self.coupling.blocks.as_run(self.anchor) if self.models.rounding.any() else self.anchor
        return Candidate.at(self.statement, self.coupling, point, self.leeway(), self.models.rounding)

    def is_feasible(self) -> bool:
        here = self.candidate()
        return not (here and here.violations.any())

    def blocks_are_at(self, point: Array) -> bool:
        apart = np.abs(point[self.wiring.slot_entry] - self.coupling.blocks.points)
        allowed = np.where(self.wiring.simulated, settings.CONSENSUS_TOLERANCE + self.models.rounding, np.inf)
        return bool((apart <= allowed[self.wiring.slot_block]).all())

    def move_to(self, point: Array) -> None:
        """Make this x̄ the iterate, once the blocks have moved there."""
        self.coupling.move_to(point)
        self.set_anchor(point)

    def set_anchor(self, point: Array) -> None:
        """If all blocks have run this point, it is also compared with the best so far."""
        self.anchor = point
        if self.blocks_are_at(point) and (here := self.candidate()):
            self.best = min(here, self.best, key=lambda candidate: candidate.rank)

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
        """Take these blocks' new points and models."""
        self.coupling.blocks.update(reports)
        self.models.update(reports)

    def check(self, needed: Mask) -> None:
        """End the run if one of these blocks can make no more calls."""
        for number in np.flatnonzero(needed).tolist():
            report = self.latest[number]
            if report.obstacle == "failures":
                raise verdicts.always_fails(self.form.layout[number].name, report.error)
            if report.obstacle == "budget":
                spent = np.array([report.obstacle == "budget" for report in self.latest])
                raise verdicts.out_of_calls(self.names(spent), self.options.max_evals)

    def request_stop(self) -> None:
        """The run ends at the next iterate."""
        self._is_stopping = True

    def set_tolerances(self, inner: float, slack: float) -> None:
        """Those that the iterates show: of the inner test (35) and the radius, and of the outer test (53)."""
        self._tolerances = dict.fromkeys(self._tolerances, inner) | {"slack": slack}

    def set_prices(self, prices: Array) -> None:
        self.prices = prices

    def open_outer(self, slack_multiplier: Array, penalty: Array, limit: float | None = None) -> Steps[None]:
        limit = self._multiplier_limit = limit or self._multiplier_limit
        self.coupling.restart(np.clip(slack_multiplier, -limit, limit), penalty)
        self.outer, self.inner = self.outer + 1, 0
        yield from self.announce("outer")

    def sweep(self, tolerance: float, *, descend: bool) -> Steps[tuple[Array, Array, Array]]:
        """The gate, then the updates (21). The caller measures the residuals and announces the sweep."""
        coupling = self.coupling
        orders = coupling.orders(tolerance, descend)
        simulated = self.wiring.simulated
        reports = yield from self.exchange(
            "sweep", {n: o for n, o in orders.items() if simulated[n]}, tolerance
        )
        formulas = enumerate(self.form.formulas, int(simulated.sum()))
        own = {
            n: formula_blocks.solve_subproblem(self.form, f, coupling.blocks.reports[n], orders[n])
            for n, f in formulas
        }
        self.adopt({**reports, **own})
        residuals = coupling.finish_sweep()
        self._gate_tolerance = self._tolerances["radius"] = tolerance
        self.inner += 1
        anchor = coupling.blocks.mirrored(self.anchor)
        self.set_anchor(anchor if self.blocks_are_at(anchor) else coupling.consensus)
        return residuals

    def announce(
        self, kind: Literal["outer", "sweep", "joint"], residuals: Sequence[float] = ()
    ) -> Steps[None]:
        """Yield an iterate, with the residuals of (35) after a sweep. Raises `Halt` if the run must end."""
        self._residuals.update(zip(("blocks", "consensus", "coupling"), residuals, strict=False))
        coupling, reports = self.coupling, self.coupling.blocks.reports
        self.iterations += kind != "outer"
        self._residuals["slack"] = float(np.abs(coupling.slack).max(initial=0.0))
        variables = State(
            layout=self.form.layout,
            scale=self.form.scale,
            free=self.statement.free,
            points=tuple(report.point for report in reports),
            consensus=coupling.consensus,
            slack=coupling.slack,
            multiplier=coupling.multiplier,
            slack_multiplier=coupling.slack_multiplier,
            multiplier_limit=self._multiplier_limit,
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
            best=np.nan if self.best.violations.any() else self.sign * self.best.objective,
            lagrangian=self.sign * coupling.lagrangian(),
            residuals=dict(self._residuals),
            tolerances=dict(self._tolerances),
            state=variables,
        )
        if self._is_stopping:
            raise verdicts.stopped()
        sizes = np.abs(coupling.consensus * self.form.scale)[: len(self._largest_sizes)]
        if (sizes > self._largest_sizes).any() or (
            self.best.objective < self._lowest_objective and not self.best.violations.any()
        ):
            raise verdicts.diverged() if self.best.violations.any() else verdicts.unbounded()
        if kind == "sweep":
            self.check(self.with_reason("budget") | self.with_reason("failures"))
