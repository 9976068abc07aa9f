"""The points that may be reported, and the result made from one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from asyncdfo._admm.coupling import Blocks, Wiring
from asyncdfo._admm.form import Form, Statement
from asyncdfo._admm.qp import convex
from asyncdfo._base.types import Array
from asyncdfo._messages import Report
from asyncdfo.result import Result, Status

# In scaled units: blocks this close to x̄ are at x̄, and an output this close to its limit meets it.
CONSISTENT = 3e-9
FEASIBLE = 1e-6


@dataclass(frozen=True, slots=True)
class Candidate:
    """One point that all blocks have run, with their real outputs in place of those that x̄ asks for."""

    point: Array
    reports: Sequence[Report]
    objective: float
    violations: Array
    makeshift: bool = False
    """Whether a block failed at this start and ran beside it. Any other candidate is then better."""

    @classmethod
    def at(
        cls, form: Form, wiring: Wiring, blocks: Blocks, consensus: Array, allowance: Array
    ) -> "Candidate":
        """`allowance` is how far each coupling row's output may be off without counting as a violation."""
        point, violations = consensus, np.zeros(len(form.low))
        if wiring.has_outputs:
            outputs = wiring.row_entry[wiring.row_is_output]
            point, leeway = consensus.copy(), np.zeros(wiring.size)
            point[outputs] = blocks.exposed[wiring.row_is_output]
            leeway[outputs] = allowance[wiring.row_is_output]
            rows, leeway = form.matrix @ point, abs(form.matrix) @ leeway
            excess = np.maximum(form.low - rows, rows - form.high)
            violations = np.where((excess > leeway) & (leeway > 0), excess, 0.0)
        objective = float(blocks.costs.sum()) + convex.regularizer(form, consensus)
        return cls(point, tuple(blocks.reports), objective, violations)

    @property
    def rank(self) -> tuple[bool, float, float]:
        return self.makeshift, float(self.violations.sum()), self.objective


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
        noise={name: level for name, level in zip(names, noise.tolist(), strict=True) if level > 0},
        **statement.fit(candidate.point, candidate.reports),
    )
