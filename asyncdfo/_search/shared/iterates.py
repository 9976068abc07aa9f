"""The event for a point that all blocks are at. It has no slack, so its Lagrangian is its objective."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from asyncdfo._admm.formula_blocks import with_formula_blocks
from asyncdfo._messages import Report
from asyncdfo._search.shared.points import Judge, Point
from asyncdfo.events import Iterate, Reason, State

_REASON: Reason = "explored"
_RESIDUALS = ("blocks", "consensus", "coupling", "slack")


def iterate_at(
    kind: Literal["outer", "sweep", "joint"], judge: Judge, point: Point, reports: Sequence[Report]
) -> Iterate:
    form = with_formula_blocks(judge.form)
    consensus = judge.extended(point.at, judge.values(point.outputs))
    zero = np.zeros(form.layout[-1].rows.stop)
    state = State(
        layout=form.layout,
        scale=form.scale,
        free=judge.statement.free,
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
        x=judge.statement.x(point.at),
        fun=judge.sign * point.objective,
        nfev=np.array([report.calls for report in reports], np.intp),
        lagrangian=judge.sign * point.objective,
        residuals=dict.fromkeys(_RESIDUALS, 0.0),
        tolerances=dict.fromkeys((*_RESIDUALS, "radius"), np.nan),
        state=state,
    )
