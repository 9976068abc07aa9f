"""The peers, and the gradient method that tells a local minimum from a false success."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.cutest.meter import Meter, Stop
from benchmarks.cutest.problem import COST, INFINITE, Array, Problem, Sums
from benchmarks.cutest.table import Known

COBYQA_SIZE = 30
"""Beyond this many variables, COBYQA's own work takes too long."""
NEARBY = 0.02
"""The share of each variable by which a gradient method may move an answer to improve on it."""


def descend(
    problem: Problem,
    x: Array,
    values: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    box: tuple[Array, Array],
    iterations: int,
) -> Array:
    """SLSQP, or L-BFGS-B where there are only bounds."""

    def side(kind: str, rows: Any, sign: float, limit: Array) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda x: sign * (values(x)[:-1][rows] - limit[rows]),
            "jac": lambda x: sign * jacobian(x)[:-1][rows],
        }

    low, high = problem.low, problem.high
    sides = [
        ("eq", low == high, 1, low),
        ("ineq", (low < high) & np.isfinite(low), 1, low),
        ("ineq", (low < high) & np.isfinite(high), -1, high),
    ]
    settings: dict[str, Any] = {
        "method": "SLSQP" if low.size else "L-BFGS-B",
        "jac": lambda x: jacobian(x)[COST].copy(),
        "constraints": [side(*each) for each in sides if each[1].any()],
        "bounds": optimize.Bounds(*box),
        "options": {"ftol": 1e-14, "maxiter": iterations} | ({} if low.size else {"gtol": 1e-12}),
    }

    def cost(x: Array) -> float:
        return float(values(x)[COST])

    return np.asarray(optimize.minimize(cost, x, **settings).x)


def differences_at(problem: Problem, run: Callable[[int, Array], Sums], step: float, x: Array) -> Array:
    """Of `total`, by forward differences taken block by block."""
    jacobian = np.vstack([problem.linear, np.zeros(problem.size)])
    for block, (indices, _) in enumerate(problem.blocks):
        base = run(block, x)
        for j in indices[problem.lower[indices] < problem.upper[indices]]:
            has_small_units = 1e-8 < abs(problem.x0[j]) < 1e-2 and x[j]
            length = step * (abs(x[j]) if has_small_units else max(1, abs(x[j])))
            length = -length if x[j] + length > problem.upper[j] else length
            moved = x.copy()
            moved[j] += length
            for row, value in run(block, moved).items():
                jacobian[row, j] += (value - base[row]) / length
    return jacobian


def polished(meter: Meter, x: Array) -> float:
    """The cost that a gradient method reaches near x, on exact values."""
    problem = meter.problem
    reach = NEARBY * np.maximum(abs(x), np.minimum(1, np.where(problem.x0 != 0, abs(problem.x0), 1)))
    box = np.maximum(problem.lower, x - reach), np.minimum(problem.upper, x + reach)
    jacobian = partial(differences_at, problem, problem.run_at, 1e-8)
    try:
        return meter.truth(descend(problem, x, problem.total, jacobian, box, 60))
    except (ArithmeticError, ValueError):
        return np.inf


def _differences(meter: Meter) -> Any:
    problem = meter.problem
    jacobian = partial(differences_at, problem, meter.run_once, 1e-3 if meter.digits else 1e-7)
    return descend(problem, problem.x0, meter.values, jacobian, (problem.lower, problem.upper), 2000)


def linear_constraints(problem: Problem) -> list[Any]:
    rows = problem.straight
    return (
        [optimize.LinearConstraint(problem.linear[rows], problem.low[rows], problem.high[rows])]
        if rows
        else []
    )


def _cobyqa(meter: Meter) -> Any:
    problem, rows = meter.problem, meter.problem.nonlinear
    curved = optimize.NonlinearConstraint(
        lambda x: meter.values(x)[rows], problem.low[rows], problem.high[rows]
    )
    options: Any = {"maxfev": meter.budget, "final_tr_radius": 1e-8}

    def cost(x: Array) -> float:
        return float(meter.values(x)[COST])

    return optimize.minimize(
        cost,
        problem.x0,
        method="COBYQA",
        constraints=linear_constraints(problem) + [curved] * bool(rows),
        bounds=optimize.Bounds(problem.lower, problem.upper),
        options=options,
    ).x


def _residuals(meter: Meter, x: Array) -> Array:
    residuals = meter.residuals(x)
    meter.stop_if_done(x)
    return np.nan_to_num(residuals, nan=INFINITE).clip(-INFINITE, INFINITE)


def _dfols(meter: Meter) -> Any:
    import dfols

    problem = meter.problem
    size = np.where(problem.x0 != 0, abs(problem.x0), 1.0)
    bounds = tuple(np.clip(side / size, -INFINITE, INFINITE) for side in (problem.lower, problem.upper))
    settings = {"bounds": bounds, "maxfun": meter.budget, "do_logging": False}
    return size * dfols.solve(lambda z: _residuals(meter, size * z), problem.x0 / size, **settings).x


def _marquardt(meter: Meter) -> Any:
    problem = meter.problem
    return optimize.least_squares(
        partial(_residuals, meter),
        problem.x0,
        bounds=(problem.lower, problem.upper),
        x_scale="jac",
        diff_step=np.array(1e-3) if meter.digits else None,
        ftol=1e-14,
        xtol=1e-14,
        gtol=1e-14,
        max_nfev=meter.budget,
    ).x


def rerun(known: Known, digits: int | None) -> dict[str, int]:
    """The calls of each peer that solves the problem. One that raises an error has not."""
    problem, calls = Meter(known, digits).problem, {}
    peers = {"differences": _differences}
    peers |= {"cobyqa": _cobyqa} if problem.size <= COBYQA_SIZE else {}
    peers |= {"dfols": _dfols, "marquardt": _marquardt} if known.set == "fit" else {}
    for name, peer in peers.items():
        meter = Meter(known, digits)
        with (
            warnings.catch_warnings(action="ignore"),
            suppress(Stop, ArithmeticError, ValueError, IndexError),
        ):
            meter.judge(peer(meter))
        if meter.reached is not None:
            calls[name] = meter.reached
    return calls
