"""The points that may be reported, and the result made from one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from asyncdfo._admm.coupling import Blocks, Coupling, Wiring
from asyncdfo._admm.form import Statement, entry_leeways
from asyncdfo._admm.formula_blocks import reports_at
from asyncdfo._admm.qp import convex
from asyncdfo._base.types import Array
from asyncdfo._messages import Report
from asyncdfo.result import Result, Status


@dataclass(frozen=True, slots=True)
class Candidate:
    """One point that all blocks have run, with their real outputs in place of those that x̄ asks for."""

    point: Array
    reports: Sequence[Report]
    objective: float
    violations: Array
    beside_start: bool = False
    """Whether a block failed at this start and ran beside it. Any other candidate is then better."""

    @classmethod
    def at(
        cls,
        statement: Statement,
        coupling: Coupling,
        consensus: Array,
        row_tolerances: Array,
        rounding: Array,
    ) -> "Candidate | None":
        """None if a formula has no value. `row_tolerances` is how far each row's output may be off.

        `rounding` is how far each block's deck moves its inputs, which a row on an output must allow too.
        """
        form, wiring, blocks = coupling.form, coupling.wiring, coupling.blocks
        point = true_point(statement, wiring, blocks, consensus)
        if isinstance(point, str):
            return None
        objective = float(blocks.costs[wiring.simulated].sum()) + convex.regularizer(form, point)
        exact = reports_at(form, point)
        for report in exact.values():
            if report.values is None:
                return None
            objective += float(report.values[0])
        violations = np.zeros(len(form.low))
        if wiring.has_outputs:
            rows = form.matrix @ point
            own = np.zeros(wiring.size)
            own[wiring.row_entry[wiring.row_is_output]] = row_tolerances[wiring.row_is_output]
            slopes = [report.model.gradient[-1] for report in exact.values() if report.model]
            leeway = abs(form.matrix) @ entry_leeways(form, len(statement.free), own, slopes)
            moves = np.zeros(wiring.size)
            np.maximum.at(moves, wiring.slot_entry, 2.0 * rounding[wiring.slot_block])
            leeway += (leeway > 0) * (abs(form.matrix) @ moves)
            excess = np.maximum(form.low - rows, rows - form.high)
            violations = np.where((excess > leeway) & (leeway > 0), excess, 0.0)
        return cls(point, tuple(blocks.reports[: int(wiring.simulated.sum())]), objective, violations)

    @property
    def rank(self) -> tuple[bool, float, float]:
        """Lower is better. A point beside a failed start comes last. Violation counts before objective."""
        return self.beside_start, float(self.violations.sum()), self.objective


def true_point(statement: Statement, wiring: Wiring, blocks: Blocks, consensus: Array) -> Array | str:
    """x̄ with the outputs that the blocks really gave, and the formulas' values for those."""
    point = consensus.copy()
    point[wiring.row_entry[wiring.row_is_output]] = blocks.exposed[wiring.row_is_output]
    return statement.completed(point)


def make_result(
    statement: Statement,
    candidate: Candidate,
    latest: Sequence[Report],
    *,
    status: Status,
    message: str,
    sign: float,
    prices: Array,
    noise: Array,
    iterations: int,
) -> Result:
    latest = latest[: len(candidate.reports)]
    names = [block.name for block in statement.form.layout]
    return Result(
        status=status,
        message=message,
        x=statement.x(candidate.point),
        fun=sign * candidate.objective,
        nfev=np.array([report.calls for report in latest], dtype=np.intp),
        nit=iterations,
        variables=statement.variables(candidate.point),
        prices=statement.prices(prices),
        outputs={name: report.outputs for name, report in zip(names, candidate.reports, strict=True)},
        calls={name: report.calls for name, report in zip(names, latest, strict=True)},
        failures={name: report.failures for name, report in zip(names, latest, strict=True)},
        active_bounds=statement.active_bounds(candidate.point),
        violations=statement.violations(candidate.violations),
        **statement.fit(candidate.point, candidate.reports),
        noise={
            name: level for name, level in zip(names, noise[: len(names)].tolist(), strict=True) if level > 0
        },
    )
