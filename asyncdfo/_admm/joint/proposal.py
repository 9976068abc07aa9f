"""The joint step: minimize the model of the merit over all blocks at once, each inside its own ball.

A ball is imposed by a shift on its block's Hessian. One loop adjusts the shifts and, where outputs make the
model more than quadratic, expands it anew about the latest point.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from asyncdfo._admm.coupling import Coupling
from asyncdfo._admm.joint.models import Forecast, Models
from asyncdfo._admm.qp import convex
from asyncdfo._admm.qp.program import Program, Solution
from asyncdfo._admm.qp.symmetric import Solve, summed
from asyncdfo._base.types import Array, Mask

PASSES = 12
OVER, UNDER = 1.2, 0.8
"""How far beyond and short of its radius a shifted block may end."""


@dataclass(frozen=True, slots=True)
class Proposal:
    forecast: Forecast
    changes: Array
    """The predicted change of each block's part of the merit."""
    gain: float
    """The predicted fall of the merit."""
    lengths: Array
    shifts: Array
    confined: bool
    """Whether a radius holds the step back."""
    solution: Solution
    solved: bool = True
    """False if every QP failed, so that the step is zero for want of a better one."""


def merit_changes(coupling: Coupling, costs: Array, slack: Array, point: Array) -> tuple[Array, float]:
    """The change of each block's part of Φ, and the whole fall, from changes of cost and a new slack."""
    form, wiring = coupling.form, coupling.wiring
    charge = coupling.charge(slack) - coupling.charge(coupling.gap(coupling.blocks, coupling.consensus))
    changes = costs + summed(wiring.row_block, charge, wiring.blocks)
    rise = convex.regularizer(form, point) - convex.regularizer(form, coupling.consensus)
    return changes, -float(changes.sum()) - rise


@dataclass(frozen=True, slots=True)
class _Convex:
    """A positive definite Hessian, and what it took to make it so."""

    matrix: Array
    solve: Solve
    shifts: Array
    stiffened: Mask | None


class JointProblem:
    def __init__(
        self, coupling: Coupling, models: Models, anchor: Array, radii: Array, curvature: float
    ) -> None:
        """`anchor` is a point of the polyhedron at or next to the blocks' own; `curvature` is typical."""
        self._coupling, self._models, self._wiring = coupling, models, coupling.wiring
        self._anchor, self._radii, self._curvature = anchor, radii, curvature
        self._origin = models.forecast(coupling, anchor)
        self._unit = float(radii.max())

    def solve(self, shifts: Array, idle: Mask | None = None) -> Proposal:
        """Start from these shifts. The blocks marked idle keep their points."""
        models, wiring = self._models, self._wiring
        pinned = None
        if idle is not None:
            pinned = np.zeros(wiring.size, bool)
            pinned[wiring.slot_entry[idle[wiring.slot_block]]] = True
        base, pull = self._origin, self._coupling.slack_multiplier
        tried: list[Proposal] = []
        hessian: _Convex | None = None
        for _ in range(PASSES if wiring.size else 0):
            hessian = self._convexified(base, pull, shifts, hessian, pinned)
            shifts, solution = hessian.shifts, self._minimize(base, hessian, pinned)
            if solution is None:
                shifts = 4.0 * shifts + 1e-3 * self._curvature
                continue
            move = (solution.point - self._anchor)[wiring.slot_entry]
            ratios = wiring.lengths(move) / self._radii
            tried.append(self._proposal(solution, OVER / max(ratios.max(), OVER), shifts, ratios))
            settled = ratios.max() <= OVER and (ratios[shifts > 0] >= UNDER).all()
            if hessian.stiffened is not None:
                settled &= (hessian.stiffened <= self._active(solution.point)).all()
            if wiring.has_outputs:
                pull = self._pull(models.slack_after(base, solution.point)) if ratios.max() < 3 else pull
                again = np.abs(solution.point - base.point).max()
                settled &= again <= 1e-2 * np.abs(solution.point - self._anchor).max()
            if settled or (len(tried) > 3 and _has_levelled(tried[-3:])):
                break
            base = tried[-1].forecast
            shifts = self._adjusted(shifts, move, ratios, hessian.solve)
        return self._best(tried)

    def _minimize(self, base: Forecast, hessian: _Convex, pinned: Mask | None) -> Solution | None:
        form, models = self._coupling.form, self._models
        gradient = models.gradient(base, self._pull(base.slack)) + form.ridge * base.point
        gradient += self._spread(hessian.shifts) * (base.point - self._anchor)
        matrix, solve, pieces = hessian.matrix, hessian.solve, models.pieces(base)
        return convex.minimize(
            Program(form, models.pattern, matrix, solve, base.point, gradient, self._unit, pinned, pieces)
        )

    def _pull(self, slack: Array) -> Array:
        return self._coupling.slack_multiplier + self._coupling.penalty * slack

    def _spread(self, shifts: Array) -> Array:
        wiring = self._wiring
        return summed(wiring.slot_entry, shifts[wiring.slot_block], wiring.size)

    def _active(self, point: Array) -> Mask:
        return self._models.constraints.active(point, 1e-8 * self._unit + 1e-13)

    def _convexified(
        self, base: Forecast, pull: Array, shifts: Array, last: _Convex | None, pinned: Mask | None
    ) -> _Convex:
        """Stiffen the active constraints if need be, and if that is not enough, raise the shifts."""
        models, pattern, coupling = self._models, self._models.pattern, self._coupling
        hessian = models.hessian(base, pull, coupling.penalty)
        hessian = pattern.plus_diagonal(hessian, coupling.form.ridge + 1e-10 * self._curvature)

        def attempt(shifts: Array, stiffened: Mask | None) -> _Convex | None:
            matrix = pattern.plus_diagonal(hessian, self._spread(shifts))
            matrix = matrix if pinned is None else pattern.without(matrix, pinned)
            solve = pattern.factor(matrix)
            return None if solve is None else _Convex(matrix, solve, shifts, stiffened)

        if found := attempt(shifts, None):
            return found
        concavity, active = models.concavity(pull), self._active(base.point)
        hessian = hessian + 1e3 * concavity.max() * models.stiffening(active)
        ladder = [shifts] if active.any() else []
        if last is not None:
            ladder += [np.maximum(shifts, 0.5 * (shifts + last.shifts)), np.maximum(shifts, last.shifts)]
        rising = (
            np.maximum(shifts, 2.1**k / 16 * concavity + (k > 4) * 4.0**k * 1e-12 * self._curvature)
            for k in range(300)
        )
        for raised in chain(ladder, rising):
            if found := attempt(raised, active):
                return found
        raise ArithmeticError("the joint model is not finite")

    def _adjusted(self, shifts: Array, move: Array, ratios: Array, solve: Solve) -> Array:
        """One Newton step on each 1/‖s_i‖, as if all the shifts in play changed together."""
        wiring = self._wiring
        active = (shifts > 0) | (ratios > 1.0)
        push = summed(wiring.slot_entry, move * active[wiring.slot_block], wiring.size)
        response = summed(wiring.slot_block, move * solve(push)[wiring.slot_entry], wiring.blocks)
        squares = (ratios * self._radii) ** 2
        stiffness = np.where(
            response > 1e-250 * squares,
            squares / np.where(response > 1e-250 * squares, response, 1.0),
            shifts + self._curvature,
        )
        stiffness = np.where(ratios > 1.0, np.maximum(stiffness, 0.3 * shifts), stiffness)
        return np.where(active, np.maximum(shifts + (ratios - 1.0) * stiffness, 0.0), 0.0)

    def _proposal(self, solution: Solution, fraction: float, shifts: Array, ratios: Array) -> Proposal:
        coupling, wiring = self._coupling, self._wiring
        point = (
            solution.point if fraction == 1.0 else self._anchor + fraction * (solution.point - self._anchor)
        )
        forecast = self._models.forecast(coupling, point)
        changes, gain = merit_changes(coupling, forecast.changes, forecast.slack, point)
        lengths = wiring.lengths(forecast.steps)
        confined = bool(fraction < 1.0 or (ratios[shifts > 0] >= UNDER).any())
        return Proposal(forecast, changes, gain, lengths, shifts, confined, solution)

    def _best(self, tried: list[Proposal]) -> Proposal:
        zero = np.zeros(self._wiring.blocks)
        if not tried:
            none = self._proposal(Solution(self._anchor, self._coupling.prices), 1.0, zero, zero)
            return replace(none, solved=not self._wiring.size)
        best = max(reversed(tried), key=lambda proposal: proposal.gain)
        if tried[-1].gain >= 0.9 * best.gain > 0:
            return tried[-1]
        first, fraction = tried[0], 1.0
        while best.gain <= 0 and self._wiring.has_outputs and fraction > 1e-3:
            # The outputs' curvature has spoilt every full step, but the first one starts downhill.
            fraction *= 0.3
            towards = Solution(first.forecast.point, first.solution.prices, first.solution.piece_weights)
            best = max(best, self._proposal(towards, fraction, first.shifts, zero), key=lambda p: p.gain)
        return best


def _has_levelled(proposals: list[Proposal]) -> bool:
    gains = [proposal.gain for proposal in proposals]
    return max(gains) - min(gains) <= 0.01 * abs(gains[-1])
