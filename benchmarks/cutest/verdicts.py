"""Runs asyncdfo on a disguised problem, and judges whether what it says at the end is true."""

import math
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from scipy.optimize import Bounds

import asyncdfo
from asyncdfo.events import Iterate
from benchmarks.cutest.disguises import Disguise, disguised
from benchmarks.cutest.meter import Meter
from benchmarks.cutest.peers import polished
from benchmarks.cutest.problem import COST, Array
from benchmarks.cutest.table import Known

EMPTY = 0.1
"""An accuracy says nothing if it is above this share of both the objective and the run's gain."""
PLAIN_MISS = 0.01
"""No limit may be called met that is missed by this share of its size."""


@dataclass(frozen=True)
class Ending:
    name: str
    status: str
    calls: int
    untruths: Sequence[str]
    is_right: bool = False
    """A success within the limits, near which a gradient method gains no more than the tolerance."""
    accuracy: float = math.nan
    gap: float = math.nan
    """What the gradient method gains. It and the accuracy are in the problem's own units."""


def _solve(meter: Meter, disguise: Disguise) -> asyncdfo.Result:
    def simulator(shown: Array) -> dict[str, float]:
        meter.calls[0] += 1
        *rows, cost = map(meter.rounded, disguise.outputs(meter, shown))
        return {"cost": cost} | {f"c{row}": value for row, value in enumerate(rows)}

    def callback(_: Iterate) -> None:
        if meter.is_late:
            raise StopIteration

    return asyncdfo.minimize(
        [(simulator, range(meter.problem.size))],
        disguise.shown(disguise.start),
        bounds=Bounds(disguise.shown(disguise.lower), disguise.shown(disguise.upper)),
        constraints=[
            asyncdfo.OutputConstraint({(0, f"c{row}"): 1.0}, low, high)
            for row, (low, high) in enumerate(disguise.sides(meter))
        ],
        log=disguise.log,
        max_evals=meter.budget,
        callback=callback,
    )


def ending(known: Known, kind: str, digits: int | None, seed: int = 0) -> Ending | None:
    """None if this kind of disguise does not apply."""
    meter, name = Meter(known, digits), f"{known.name} {kind}"
    if (disguise := disguised(meter, kind, seed)) is None:
        return None
    problem = meter.problem
    problem.lower, problem.upper = disguise.lower, disguise.upper
    with warnings.catch_warnings(action="ignore"):
        try:
            result = _solve(meter, disguise)
        except Exception as error:
            return Ending(name, type(error).__name__, int(meter.calls[0]), ["error"])
        values = problem.total(x := disguise.true(result.x))
        cost, best = float(values[COST]), polished(meter, x)
    gap, accuracy = max(cost - best, 0.0), result.accuracy / disguise.weights[COST]
    miss = (problem.excess(values) / known.sizes).max(initial=0.0)
    gained = abs(problem.total(problem.x0)[COST] - cost)
    untruths = {
        "false success": result.success and gap > max(accuracy, meter.tolerance),
        "empty success": result.success and accuracy > EMPTY * max(gained, abs(cost)),
        "false limit": not result.violations and miss > PLAIN_MISS,
        "false infeasible": result.status == "infeasible" and best < math.inf,
    }
    is_right = bool(result.success and miss <= 10 * meter.slack and gap <= meter.tolerance)
    told = [untruth for untruth, holds in untruths.items() if holds]
    return Ending(name, str(result.status), int(meter.calls[0]), told, is_right, accuracy, gap)


def median_overstatement(endings: Sequence[Ending]) -> tuple[float, int]:
    """The accuracy over the gap, and the number of successes that have a gap to divide by."""
    ratios = [each.accuracy / each.gap for each in endings if each.gap > 0 and each.accuracy >= 0]
    return statistics.median(ratios or [math.nan]), len(ratios)
