"""The joint step: minimize the model of the merit over all blocks at once, each inside its own ball.

A ball is imposed by a shift on its block's Hessian. One loop adjusts the shifts and, where outputs make the
model more than quadratic, expands it anew about the latest point.
"""

from dataclasses import dataclass

import numpy as np

from asyncdfo._admm import convex
from asyncdfo._admm.convex import Program, Solution
from asyncdfo._admm.coupling import Coupling
from asyncdfo._admm.models import Forecast, Models
from asyncdfo._admm.symmetric import Solve
from asyncdfo._types import Array, Mask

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


def merit_changes(coupling: Coupling, costs: Array, slack: Array, point: Array) -> tuple[Array, float]:
    """How each block's part of Φ changes with these changes of cost and this new slack, and how far Φ falls."""
    form, wiring = coupling.form, coupling.wiring
    charge = coupling.charge(slack) - coupling.charge(coupling.gap(coupling.blocks, coupling.consensus))
    changes = costs + np.bincount(wiring.row_block, charge, wiring.blocks)
    rise = convex.regularizer(form, point) - convex.regularizer(form, coupling.consensus)
    return changes, -float(changes.sum()) - rise


class JointProblem:
    def __init__(
        self, coupling: Coupling, models: Models, anchor: Array, radii: Array, curvature: float
    ) -> None:
        """`anchor` is a point of the polyhedron at or next to the blocks' own; `curvature` is a typical one."""
        self._coupling, self._models, self._wiring = coupling, models, coupling.wiring
        self._anchor, self._radii, self._curvature = anchor, radii, curvature
        self._origin = models.forecast(coupling, anchor)

    def solve(self, shifts: Array, idle: Mask | None = None) -> Proposal:
        """Start from these shifts. The blocks marked idle keep their points."""
        coupling, models, wiring = self._coupling, self._models, self._wiring
        pinned = None
        if idle is not None:
            pinned = np.zeros(wiring.size, bool)
            pinned[wiring.slot_entry[idle[wiring.slot_block]]] = True
        base, pull = self._origin, coupling.slack_multiplier
        hessian = models.hessian(base, pull, coupling.penalty)
        gradient = models.gradient(base, self._pull(base.slack))
        tried: list[Proposal] = []
        convex_shifts: Array | None = None
        for _ in range(PASSES if wiring.size else 0):
            shifts, matrix, solve = self._convexified(hessian, shifts, convex_shifts, pull, base, pinned)
            convex_shifts, spread = shifts, self._spread(shifts)
            slope = gradient + spread * (base.point - self._anchor) + coupling.form.ridge * base.point
            unit = min(float(self._radii.max()), 1.0 + float(np.abs(self._anchor).max()))
            solution = convex.minimize(
                Program(
                    coupling.form,
                    models.pattern,
                    matrix,
                    solve,
                    base.point,
                    slope,
                    unit,
                    pinned,
                    models.pieces(base),
                )
            )
            if solution is None:
                shifts = 4.0 * shifts + 1e-3 * self._curvature
                continue
            move = (solution.point - self._anchor)[wiring.slot_entry]
            ratios = wiring.lengths(move) / self._radii
            tried.append(self._proposal(solution, OVER / max(ratios.max(), OVER), shifts, ratios, idle))
            settled = ratios.max() <= OVER and (ratios[shifts > 0] >= UNDER).all()
            if wiring.has_outputs:
                pull = self._pull(models.slack_after(base, solution.point)) if ratios.max() < 3 else pull
                again = np.abs(solution.point - base.point).max()
                settled &= again <= 1e-2 * np.abs(solution.point - self._anchor).max()
                base = tried[-1].forecast
                hessian = models.hessian(base, pull, coupling.penalty)
                gradient = models.gradient(base, self._pull(base.slack))
            if settled:
                break
            shifts = self._adjusted(shifts, move, ratios, solve, pinned)
        return self._best(tried, idle)

    def _pull(self, slack: Array) -> Array:
        return self._coupling.slack_multiplier + self._coupling.penalty * slack

    def _spread(self, shifts: Array) -> Array:
        wiring = self._wiring
        return np.bincount(wiring.slot_entry, shifts[wiring.slot_block], wiring.size).astype(float)

    def _convexified(
        self,
        hessian: Array,
        shifts: Array,
        fallback: Array | None,
        pull: Array,
        base: Forecast,
        pinned: Mask | None,
    ) -> tuple[Array, Array, Solve]:
        """Shifts no smaller than these that make the Hessian positive definite, that matrix, and its solver."""
        pattern, form = self._models.pattern, self._coupling.form
        hessian = pattern.plus_diagonal(hessian, form.ridge + 1e-10 * self._curvature)
        concavity = None
        for attempt in range(200):
            matrix = pattern.plus_diagonal(hessian, self._spread(shifts))
            if pinned is not None:
                matrix = pattern.without(matrix, pinned)
            if solve := pattern.factor(matrix):
                return shifts, matrix, solve
            if fallback is not None and attempt < 2:
                shifts = np.maximum(shifts, 0.5 * (shifts + fallback) if attempt == 0 else fallback)
                continue
            if concavity is None:
                concavity = self._models.concavity(pull) / 16.0
            shifts = np.maximum(shifts, concavity)
            concavity = 2.1 * concavity + (1e-9 * self._curvature if attempt > 6 else 0.0)
        raise ArithmeticError("the joint model is not finite")

    def _adjusted(
        self, shifts: Array, move: Array, ratios: Array, solve: Solve, pinned: Mask | None
    ) -> Array:
        """One Newton step on each 1/‖s_i‖, as if all the shifts in play changed together."""
        wiring = self._wiring
        active = (shifts > 0) | (ratios > 1.0)
        push = np.bincount(wiring.slot_entry, move * active[wiring.slot_block], wiring.size).astype(float)
        response = np.bincount(wiring.slot_block, move * solve(push)[wiring.slot_entry], wiring.blocks)
        squares = (ratios * self._radii) ** 2
        stiffness = np.where(
            response > 0, squares / np.where(response > 0, response, 1.0), shifts + self._curvature
        )
        stiffness = np.where(ratios > 1.0, np.maximum(stiffness, 0.3 * shifts), stiffness)
        return np.where(active, np.maximum(shifts + (ratios - 1.0) * stiffness, 0.0), 0.0)

    def _proposal(
        self, solution: Solution, fraction: float, shifts: Array, ratios: Array, idle: Mask | None
    ) -> Proposal:
        coupling, wiring = self._coupling, self._wiring
        point = (
            solution.point if fraction == 1.0 else self._anchor + fraction * (solution.point - self._anchor)
        )
        forecast = self._models.forecast(coupling, point)
        changes, gain = merit_changes(coupling, forecast.changes, forecast.slack, point)
        lengths = wiring.lengths((point - self._anchor)[wiring.slot_entry])
        confined = bool(fraction < 1.0 or (ratios[shifts > 0] >= UNDER).any())
        return Proposal(forecast, changes, gain, lengths, shifts, confined, solution)

    def _best(self, tried: list[Proposal], idle: Mask | None) -> Proposal:
        zero = np.zeros(self._wiring.blocks)
        if not tried:
            return self._proposal(Solution(self._anchor, self._coupling.prices), 1.0, zero, zero, idle)
        best = max(reversed(tried), key=lambda proposal: proposal.gain)
        if tried[-1].gain >= 0.9 * best.gain > 0:
            return tried[-1]
        first, fraction = tried[0], 1.0
        while best.gain <= 0 and self._wiring.has_outputs and fraction > 1e-3:
            # The outputs' curvature has spoilt every full step, but the first one starts downhill.
            fraction *= 0.3
            towards = Solution(first.forecast.point, first.solution.prices, first.solution.piece_weights)
            best = max(
                best, self._proposal(towards, fraction, first.shifts, zero, idle), key=lambda p: p.gain
            )
        return best
