"""The joint step's subproblem: minimize the model of Φ, with each block inside its own ball.

As in Moré and Sorensen's method, a ball is imposed by a shift: a multiple of the identity that is added to
its block's Hessian. Each pass solves one convex QP, adjusts the shifts, and expands the model anew about the
QP's solution, since outputs and formulas make it more than quadratic.
"""

from copy import copy
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._admm.coupling import Coupling, SlackCost
from asyncdfo._admm.joint.models import Models, Prediction
from asyncdfo._admm.qp import convex
from asyncdfo._admm.qp.program import Program, Solution
from asyncdfo._admm.qp.symmetric import Solve, summed
from asyncdfo._base.types import Array, Mask


@dataclass(frozen=True, slots=True)
class Proposal:
    prediction: Prediction
    lengths: Array
    shifts: Array
    solution: Solution
    multipliers: Array
    """λ + βz by row, at the solution of the last expansion."""
    solved: bool = True
    """False if every QP failed, so that the step is zero for want of a better one."""
    changes: Array | None = None
    """The predicted change of each block's part of the merit, once that is chosen."""
    decrease: float = 0.0
    """The predicted decrease of Φ."""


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
        self._origin = models.predict(coupling, anchor)
        self._damping = 0.0
        self._simulated = coupling.wiring.simulated
        self.unit = float(radii[self._simulated].max())
        """The size of step to expect."""

    def damped(self, shift: float) -> "JointProblem":
        """The same problem, with this shift for every simulator on top of the one that imposes its ball."""
        other = copy(self)
        other._damping = shift
        return other

    def passes(self, slack_cost: SlackCost, shifts: Array, idle: Mask | None = None) -> list[Proposal]:
        """The step after each pass, under this λ and β and from these shifts. Idle blocks stay."""
        models, wiring = self._models, self._wiring
        pinned = None
        if idle is not None:
            pinned = np.zeros(wiring.size, bool)
            pinned[wiring.slot_entry[idle[wiring.slot_block]]] = True
        base, multipliers = self._origin, slack_cost.multiplier
        tried: list[Proposal] = []
        hessian: _Convex | None = None
        settled = False
        only_outputs_move = idle is not None and idle.all()
        for _ in range((1 if only_outputs_move else settings.MAX_SUBPROBLEM_PASSES) if wiring.size else 0):
            hessian = self._convexified(base, multipliers, slack_cost.penalty, shifts, hessian, pinned)
            if hessian is None:
                break
            shifts, solution = hessian.shifts, self._minimize(base, slack_cost, hessian, pinned, self._anchor)
            if solution is None:
                shifts = (
                    settings.SHIFT_GROWTH_AFTER_QP_FAILURE * shifts
                    + settings.SHIFT_AFTER_QP_FAILURE * self._curvature
                )
                continue
            move = (solution.point - self._anchor)[wiring.slot_entry]
            ratios = wiring.lengths(move) / self._radii
            multipliers = (
                slack_cost.multiplier_estimate(models.slack_after(base, solution.point))
                if wiring.has_outputs
                else multipliers
            )
            tried.append(self._proposal(solution, shifts, ratios, multipliers))
            settled = bool(
                ratios.max() <= settings.MAX_STEP_RADIUS_RATIO
                and (ratios[(shifts > 0) & self._simulated] >= settings.MIN_STEP_RADIUS_RATIO).all()
            )
            if hessian.stiffened is not None:
                settled &= bool((hessian.stiffened <= self._active(solution.point)).all())
            if not models.are_quadratic:
                again = np.abs(solution.point - base.point).max()
                settled &= bool(
                    again <= settings.PASS_TOLERANCE * np.abs(solution.point - self._anchor).max()
                )
            if settled:
                break
            base = tried[-1].prediction
            shifts = self._adjusted(shifts, move, ratios, hessian.solve)
        if tried and wiring.has_outputs and not (settled or only_outputs_move):
            tried += self._corrected(tried[-1], slack_cost, pinned)
        return tried

    def _corrected(self, last: Proposal, slack_cost: SlackCost, pinned: Mask | None) -> list[Proposal]:
        """Passes that do not settle leave slack in the models. A second-order correction may remove it."""
        wiring, base = self._wiring, last.prediction
        held = np.full(
            wiring.blocks, settings.CORRECTION_DAMPING * float(slack_cost.penalty[wiring.row_is_output].max())
        )
        hessian = self._convexified(base, last.multipliers, slack_cost.penalty, held, None, pinned)
        if (
            hessian is None
            or (solution := self._minimize(base, slack_cost, hessian, pinned, base.point)) is None
        ):
            return []
        prediction = self._models.predict(self._coupling, solution.point)
        is_slight = (
            wiring.lengths(prediction.steps - base.steps).max()
            <= settings.MAX_CORRECTION_SHARE * last.lengths.max()
        )
        corrected = replace(last, prediction=prediction, lengths=wiring.lengths(prediction.steps))
        return [corrected] if is_slight and prediction.defined else []

    def best(self, tried: list[Proposal], slack_cost: SlackCost) -> Proposal:
        """The step with the largest predicted decrease of Φ. If none has any, backtrack along the first."""
        if not tried:
            zero = np.zeros(self._wiring.blocks)
            none = self._proposal(
                Solution(self._anchor, self._coupling.prices), zero, zero, slack_cost.multiplier
            )
            return replace(self.with_decrease(none, slack_cost), solved=not self._wiring.size)
        best = max(
            (self.with_decrease(each, slack_cost) for each in reversed(tried)), key=lambda each: each.decrease
        )
        first, ratios = tried[0], np.full(self._wiring.blocks, settings.MAX_STEP_RADIUS_RATIO)
        towards = replace(first.solution, point=first.prediction.point)
        for _ in range(0 if self._models.are_quadratic else settings.MAX_BACKTRACKS):
            if best.decrease > 0:
                break
            # Terms beyond the quadratic have spoilt every full step, but the first one starts downhill.
            ratios = ratios / settings.BACKTRACK_FACTOR
            shorter = self.with_decrease(
                self._proposal(towards, first.shifts, ratios, first.multipliers), slack_cost
            )
            best = max(best, shorter, key=lambda each: each.decrease)
        return best

    def with_decrease(self, proposal: Proposal, slack_cost: SlackCost) -> Proposal:
        """The proposal, with its predicted decrease of Φ under this λ and β."""
        prediction = proposal.prediction
        changes, decrease = self._coupling.merit_changes(
            slack_cost, prediction.changes, prediction.slack, prediction.point
        )
        return replace(proposal, changes=changes, decrease=decrease)

    def _minimize(
        self, base: Prediction, slack_cost: SlackCost, hessian: _Convex, pinned: Mask | None, origin: Array
    ) -> Solution | None:
        """One QP: the model expanded about `base`, plus shift/2 · ‖x̄ − origin‖² for each block."""
        form, models = self._coupling.form, self._models
        gradient = models.gradient(base, slack_cost.multiplier_estimate(base.slack))
        gradient += form.smooth_slope(base.point)
        gradient += self._spread(hessian.shifts) * (base.point - origin)
        matrix, solve, pieces = (
            hessian.matrix,
            hessian.solve,
            models.pieces(base, self._coupling, self._radii),
        )
        program = Program(
            form, models.pattern, matrix, solve, base.point, gradient, self.unit, pinned, pieces
        )
        return convex.minimize(replace(program, curvature=self._curvature))

    def _spread(self, shifts: Array) -> Array:
        """The diagonal that these shifts, by block, add to the Hessian in x̄."""
        wiring = self._wiring
        damped = shifts + self._damping * self._simulated
        return summed(wiring.slot_entry, damped[wiring.slot_block], wiring.size)

    def _active(self, point: Array) -> Mask:
        return self._models.constraints.active(point, settings.ACTIVE_ROW_MARGIN * self.unit + 1e-13)

    def _convexified(
        self,
        base: Prediction,
        multipliers: Array,
        penalty: Array,
        shifts: Array,
        last: _Convex | None,
        pinned: Mask | None,
    ) -> _Convex | None:
        """A positive definite Hessian: stiffen the active constraints if need be, then raise the shifts."""
        models, pattern = self._models, self._models.pattern
        hessian = models.hessian(base, multipliers, penalty)
        if not np.isfinite(hessian).all():
            return None
        least = settings.HESSIAN_REGULARIZATION * self._curvature + settings.HESSIAN_REGULARIZATION * np.abs(
            hessian[pattern.diagonal]
        )
        hessian = pattern.plus_diagonal(hessian, self._coupling.form.ridge + least)

        def attempt(shifts: Array, stiffened: Mask | None) -> _Convex | None:
            matrix = pattern.plus_diagonal(hessian, self._spread(shifts))
            matrix = matrix if pinned is None else pattern.without(matrix, pinned)
            solve = pattern.factor(matrix)
            return None if solve is None else _Convex(matrix, solve, shifts, stiffened)

        if found := attempt(shifts, None):
            return found
        # Only a constraint that has held a step is stiffened. One that the step should leave would trap it.
        concavity, active = models.concavity(base, multipliers), self._active(base.point) & (last is not None)
        hessian = hessian + settings.ACTIVE_CONSTRAINT_STIFFNESS * concavity.max() * models.stiffening(active)
        ladder = [shifts] if active.any() else []
        if last is not None:
            ladder += [np.maximum(shifts, 0.5 * (shifts + last.shifts)), np.maximum(shifts, last.shifts)]
        # From a sixteenth of each block's own concavity up. Past the whole of it, rounding is to blame.
        rising = (
            np.maximum(shifts, 2.1**k / 16 * concavity + (k > 4) * 4.0**k * 1e-12 * self._curvature)
            for k in range(300)
        )
        for raised in chain(ladder, rising):
            if found := attempt(raised, active):
                return found
        return None

    def _adjusted(self, shifts: Array, move: Array, ratios: Array, solve: Solve) -> Array:
        """The next shifts: one Newton step on 1/‖s_i‖ = 1/Δ_i, as if all active shifts changed together."""
        wiring = self._wiring
        active = (shifts > 0) | (ratios > 1.0)
        push = summed(wiring.slot_entry, move * active[wiring.slot_block], wiring.size)
        response = summed(wiring.slot_block, move * solve(push)[wiring.slot_entry], wiring.blocks)
        squares = (ratios * self._radii) ** 2
        answers = response > 1e-250 * squares
        stiffness = np.where(answers, squares / np.where(answers, response, 1.0), shifts + self._curvature)
        stiffness = np.where(
            ratios > 1.0, np.maximum(stiffness, settings.MIN_SHIFT_GROWTH * shifts), stiffness
        )
        return np.where(active, np.maximum(shifts + (ratios - 1.0) * stiffness, 0.0), 0.0)

    def _proposal(self, solution: Solution, shifts: Array, ratios: Array, multipliers: Array) -> Proposal:
        """The step, cut back to the radii, and further where a formula has no value."""
        fraction = settings.MAX_STEP_RADIUS_RATIO / max(float(ratios.max()), settings.MAX_STEP_RADIUS_RATIO)
        while True:
            move = fraction * (solution.point - self._anchor)
            point = solution.point if fraction == 1.0 else self._anchor + move
            prediction = self._models.predict(self._coupling, point)
            if prediction.defined or not fraction:
                break
            fraction = 0.5 * fraction if fraction > settings.MIN_STEP_FRACTION else 0.0
        return Proposal(prediction, self._wiring.lengths(prediction.steps), shifts, solution, multipliers)
