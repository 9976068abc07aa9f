"""The event for a point that all blocks are at. It has no slack, so its Lagrangian is its objective."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from asyncdfo._admm.formula_blocks import with_formula_blocks
from asyncdfo._messages import Report
from asyncdfo._search.shared.points import Evaluator, Point
from asyncdfo.events import Iterate, Reason, State

_REASON: Reason = "explored"
_RESIDUALS = ("blocks", "consensus", "coupling", "slack")


def iterate_at(
    kind: Literal["outer", "sweep", "joint"], evaluator: Evaluator, point: Point, reports: Sequence[Report]
) -> Iterate:
    form = with_formula_blocks(evaluator.form)
    consensus = evaluator.extended(point.at, evaluator.values(point.outputs))
    zero = np.zeros(form.layout[-1].rows.stop)
    state = State(
        layout=form.layout,
        scale=form.scale,
        free=evaluator.statement.free,
        points=tuple(consensus[block.inputs] for block in form.layout),
        consensus=consensus,
        slack=zero,
        multiplier=zero,
        slack_multiplier=zero,
        multiplier_limit=np.inf,
        penalty=zero + 1.0,
        radii=np.zeros(len(form.layout)),
        reasons=(_REASON,) * len(form.layout),
        radius_tolerance=np.nan,
    )
    return Iterate(
        kind=kind,
        outer=0,
        inner=int(kind != "outer"),
        x=evaluator.statement.x(point.at),
        fun=evaluator.sign * point.objective,
        nfev=np.array([report.calls for report in reports], np.intp),
        lagrangian=evaluator.sign * point.objective,
        residuals=dict.fromkeys(_RESIDUALS, 0.0),
        tolerances=dict.fromkeys((*_RESIDUALS, "radius"), np.nan),
        state=state,
    )
