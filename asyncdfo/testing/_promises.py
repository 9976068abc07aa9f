"""What a status promises, checked on the true functions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from asyncdfo._base.types import Array
from asyncdfo.events import Iterate
from asyncdfo.problem import OutputConstraint
from asyncdfo.result import Status
from asyncdfo.testing._invariants import require
from asyncdfo.testing._nearby import NEAR, best_nearby, height, reach, rows, share_left
from asyncdfo.testing._run import Run, record

LEEWAY = 1e-6
"""The share of its scale by which an output may miss a limit, at the default tolerance."""
LARGEST_SCALE = 100.0
"""An output's scale counts for at most this many times its true size and change at the answer."""
WORTH_A_STEP = 0.002
"""This share of a miss, or more. Six digits can hide less."""
LAST_DIGITS = 2.0
"""Or this many units of its last digit: four standard deviations of the rounding, and the rounding itself."""


def check_success(run: Run) -> None:
    """After a success, SciPy with the true gradients gains no more than `accuracy` nearby."""
    if run.result.success and (better := best_nearby(run.case, run.result.x)) is not None:
        _check_gain(run, better, "SLSQP")


def check_restart(run: Run, **options: Any) -> None:
    """After a success, a new run from the answer gains no more than `accuracy`, unless in another valley."""
    case, x = run.case, run.result.x
    if run.result.success:
        again = record(replace(case, x0=x), digits=run.digits, **options)
        check_limits(again)
        same_valley = case.optimum is not None or (np.abs(again.result.x - x) <= reach(case, x)).all()
        if same_valley and not again.result.violations:
            _check_gain(run, again.result.x, "A new run")


def _check_gain(run: Run, better: Array, who: str) -> None:
    result, gain = run.result, height(run.case, run.result.x) - height(run.case, better)
    require(
        gain <= result.accuracy,
        f"{who} gains {gain:.3g} on an answer that is {result.status} to {result.accuracy:.3g}.",
    )


def check_limits(run: Run) -> None:
    """A limit that is missed by more than its leeway heads the message, and rules out a success.

    A generated case can be met, so a convex one never ends as infeasible.
    """
    case, result = run.case, run.result
    require(((case.lower <= result.x) & (result.x <= case.upper)).all(), "The answer breaks a bound.")
    missed = False
    for row in rows(case):
        excess, leeway = row.excess(result.x), _leeway(run, row.name, row.at(result.x)[1])
        missed |= excess > leeway
        require(
            excess <= leeway or row.name in result.violations,
            f"The answer misses {row.name!r} by {excess:.3g}, beyond {leeway:.3g}, and does not say so.",
        )
    # Rounded values can miss a limit that the true ones only touch, and no run can tell.
    if case.optimum is not None and (missed or run.digits is None):
        require(
            result.status is not Status.INFEASIBLE, "A convex problem that can be met ended as infeasible."
        )
    head = result.message.partition(". ")[0]
    for name in result.violations:
        require(not result.success, f"A success misses {name!r}.")
        require(
            f"{name!r} by" in head, f"The message does not open with the miss of {name!r}: {result.message}"
        )


def check_infeasible(run: Run) -> None:
    """After `infeasible`, no step nearby takes a part that matters off all the misses."""
    if run.result.status is Status.INFEASIBLE:
        require(bool(run.result.violations), "An infeasible run names no limit that it misses.")
        left = share_left(run.case, run.result.x, run.result.violations)
        require(
            left >= 1 - WORTH_A_STEP, f"A run ended as infeasible, yet a step leaves {left:.3g} of each miss."
        )


def _leeway(run: Run, name: str, gradient: Array) -> float:
    case, x = run.case, run.result.x
    states = [event.state for event in run.events if isinstance(event, Iterate) and event.state]
    constraint = case.constraints.get(name)
    linear = LEEWAY * float(np.abs(gradient) @ (np.abs(x) + case.units))
    # Any other row is met by a QP too, but there that must be a small part of the leeway.
    leeway = linear if isinstance(constraint, LinearConstraint) else 0.01 * linear
    for state in states[-1:]:
        for block in state.layout[len(case.terms) :]:
            leeway += LEEWAY * state.scale[block.outputs].sum() * (repr(name) in block.name)
        for number, output in constraint.outputs if isinstance(constraint, OutputConstraint) else ():
            block, term = state.layout[number], case.terms[number]
            scale = state.scale[block.outputs[block.output_names.index(output)]]
            curve, inputs = term.outputs[output], x[term.index]
            change = float(np.abs(curve.gradient(inputs)) @ reach(case, x)[term.index]) / NEAR
            scale = min(scale, LARGEST_SCALE * (abs(curve(inputs)) + change))
            decade = 10.0 ** math.floor(math.log10(abs(term(x[term.index])[output]) or 1.0) + 1)
            leeway += max(LEEWAY * scale, LAST_DIGITS * decade * 0.1**run.digits if run.digits else 0.0)
    return leeway
