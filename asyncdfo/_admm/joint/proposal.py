"""The joint step's subproblem: minimize all blocks' models at once, each block inside its own ball.

A ball is imposed by a shift on its block's Hessian. One loop adjusts the shifts and, where outputs or
formulas make the model more than quadratic, expands it anew about the latest point.
"""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from asyncdfo._admm.coupling import Charge, Coupling
from asyncdfo._admm.joint.models import Forecast, Models
from asyncdfo._admm.qp import convex
from asyncdfo._admm.qp.program import Program, Solution
from asyncdfo._admm.qp.symmetric import Solve, summed
from asyncdfo._base.types import Array, Mask

PASSES = 12
OVER, UNDER = 1.2, 0.8
"""How far beyond and short of its radius a shifted block may end."""
SETTLED = 1e-2
"""The expansions have converged when one more moves the point by this share of the step."""
HELD, SLIGHT = 1e-2, 0.2
"""A correction is held back by this share of β, and dropped if it is longer than this share of the step."""
CUT, CUTS = 0.3, 12
"""A step that the models say will lose is cut to this share, up to this many times."""
HOLD = 1e3
"""An active constraint is stiffened by this many times the curvature that it must outweigh."""
ON_ROW = 1e-8
"""A point lies on a row within this share of the radius."""
RETRY, FIRST_SHIFT = 4.0, 1e-3
"""When a QP fails, the shifts grow by this factor, and by this share of the typical curvature."""
LEAST_RISE = 0.3
"""A shift whose block lies a radius too far out grows by this share at least."""
VANISHING = 1e-9
"""A step that must be cut to less than this share, for a formula to have a value, is given up."""
SLIGHTEST = 1e-14
"""The share of the typical curvature that keeps a flat model regular."""


@dataclass(frozen=True, slots=True)
class Proposal:
    forecast: Forecast
    lengths: Array
    shifts: Array
    solution: Solution
    pull: Array
    """λ + βz by row, at the solution of the last expansion."""
    solved: bool = True
    """False if every QP failed, so that the step is zero for want of a better one."""
    changes: Array | None = None
    """The predicted change of each block's part of the merit, once that is chosen."""
    gain: float = 0.0
    """The predicted fall of the merit."""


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
        self._damping = 0.0
        self._simulated = coupling.wiring.simulated
        self.unit = float(radii[self._simulated].max())
        """The size of step to expect."""

    def damp(self, shift: float) -> None:
        """From now on, every simulator has this shift on top of the one that imposes its ball."""
        self._damping = shift

    def passes(self, charge: Charge, shifts: Array, idle: Mask | None = None) -> list[Proposal]:
        """Ever better steps under this charge, from these shifts. Idle blocks keep their points."""
        models, wiring = self._models, self._wiring
        pinned = None
        if idle is not None:
            pinned = np.zeros(wiring.size, bool)
            pinned[wiring.slot_entry[idle[wiring.slot_block]]] = True
        base, pull = self._origin, charge.multiplier
        tried: list[Proposal] = []
        hessian: _Convex | None = None
        settled = False
        only_outputs_move = idle is not None and idle.all()
        for _ in range((1 if only_outputs_move else PASSES) if wiring.size else 0):
            hessian = self._convexified(base, pull, charge.penalty, shifts, hessian, pinned)
            if hessian is None:
                break
            shifts, solution = hessian.shifts, self._minimize(base, charge, hessian, pinned, self._anchor)
            if solution is None:
                shifts = RETRY * shifts + FIRST_SHIFT * self._curvature
                continue
            move = (solution.point - self._anchor)[wiring.slot_entry]
            ratios = wiring.lengths(move) / self._radii
            pull = charge.pull(models.slack_after(base, solution.point)) if wiring.has_outputs else pull
            tried.append(self._proposal(solution, shifts, ratios, pull))
            settled = bool(ratios.max() <= OVER and (ratios[(shifts > 0) & self._simulated] >= UNDER).all())
            if hessian.stiffened is not None:
                settled &= bool((hessian.stiffened <= self._active(solution.point)).all())
            if not models.are_quadratic:
                again = np.abs(solution.point - base.point).max()
                settled &= bool(again <= SETTLED * np.abs(solution.point - self._anchor).max())
            if settled:
                break
            base = tried[-1].forecast
            shifts = self._adjusted(shifts, move, ratios, hessian.solve)
        if tried and wiring.has_outputs and not (settled or only_outputs_move):
            tried += self._corrected(tried[-1], charge, pinned)
        return tried

    def _corrected(self, last: Proposal, charge: Charge, pinned: Mask | None) -> list[Proposal]:
        """Passes that do not settle leave slack in the models. A second-order correction may remove it."""
        wiring, base = self._wiring, last.forecast
        held = np.full(wiring.blocks, HELD * float(charge.penalty[wiring.row_is_output].max()))
        hessian = self._convexified(base, last.pull, charge.penalty, held, None, pinned)
        if hessian is None or (solution := self._minimize(base, charge, hessian, pinned, base.point)) is None:
            return []
        forecast = self._models.forecast(self._coupling, solution.point)
        is_slight = wiring.lengths(forecast.steps - base.steps).max() <= SLIGHT * last.lengths.max()
        corrected = replace(last, forecast=forecast, lengths=wiring.lengths(forecast.steps))
        return [corrected] if is_slight and forecast.defined else []

    def best(self, tried: list[Proposal], charge: Charge) -> Proposal:
        """The one to take, with its gain in the merit that has this charge."""
        if not tried:
            zero = np.zeros(self._wiring.blocks)
            none = self._proposal(
                Solution(self._anchor, self._coupling.prices), zero, zero, charge.multiplier
            )
            return replace(self.valued(none, charge), solved=not self._wiring.size)
        best = max((self.valued(each, charge) for each in reversed(tried)), key=lambda each: each.gain)
        first, ratios = tried[0], np.full(self._wiring.blocks, OVER)
        towards = replace(first.solution, point=first.forecast.point)
        for _ in range(0 if self._models.are_quadratic else CUTS):
            if best.gain > 0:
                break
            # Terms beyond the quadratic have spoilt every full step, but the first one starts downhill.
            ratios = ratios / CUT
            shorter = self.valued(self._proposal(towards, first.shifts, ratios, first.pull), charge)
            best = max(best, shorter, key=lambda each: each.gain)
        return best

    def valued(self, proposal: Proposal, charge: Charge) -> Proposal:
        forecast = proposal.forecast
        changes, gain = self._coupling.merit_changes(charge, forecast.changes, forecast.slack, forecast.point)
        return replace(proposal, changes=changes, gain=gain)

    def _minimize(
        self, base: Forecast, charge: Charge, hessian: _Convex, pinned: Mask | None, origin: Array
    ) -> Solution | None:
        """The shifts pull towards `origin`."""
        form, models = self._coupling.form, self._models
        gradient = models.gradient(base, charge.pull(base.slack)) + form.ridge * base.point + form.linear
        gradient += self._spread(hessian.shifts) * (base.point - origin)
        matrix, solve, pieces = hessian.matrix, hessian.solve, models.pieces(base)
        program = Program(
            form, models.pattern, matrix, solve, base.point, gradient, self.unit, pinned, pieces
        )
        return convex.minimize(replace(program, curvature=self._curvature))

    def _spread(self, shifts: Array) -> Array:
        wiring = self._wiring
        damped = shifts + self._damping * self._simulated
        return summed(wiring.slot_entry, damped[wiring.slot_block], wiring.size)

    def _active(self, point: Array) -> Mask:
        return self._models.constraints.active(point, ON_ROW * self.unit + 1e-13)

    def _convexified(
        self,
        base: Forecast,
        pull: Array,
        penalty: Array,
        shifts: Array,
        last: _Convex | None,
        pinned: Mask | None,
    ) -> _Convex | None:
        """Stiffen the active constraints if need be, and if that is not enough, raise the shifts."""
        models, pattern = self._models, self._models.pattern
        hessian = models.hessian(base, pull, penalty)
        if not np.isfinite(hessian).all():
            return None
        least = SLIGHTEST * self._curvature + SLIGHTEST * np.abs(hessian[pattern.diagonal])
        hessian = pattern.plus_diagonal(hessian, self._coupling.form.ridge + least)

        def attempt(shifts: Array, stiffened: Mask | None) -> _Convex | None:
            matrix = pattern.plus_diagonal(hessian, self._spread(shifts))
            matrix = matrix if pinned is None else pattern.without(matrix, pinned)
            solve = pattern.factor(matrix)
            return None if solve is None else _Convex(matrix, solve, shifts, stiffened)

        if found := attempt(shifts, None):
            return found
        # Only a constraint that has held a step is stiffened. One that the step should leave would trap it.
        concavity, active = models.concavity(base, pull), self._active(base.point) & (last is not None)
        hessian = hessian + HOLD * concavity.max() * models.stiffening(active)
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
        """One Newton step on each 1/‖s_i‖, as if all the shifts in play changed together."""
        wiring = self._wiring
        active = (shifts > 0) | (ratios > 1.0)
        push = summed(wiring.slot_entry, move * active[wiring.slot_block], wiring.size)
        response = summed(wiring.slot_block, move * solve(push)[wiring.slot_entry], wiring.blocks)
        squares = (ratios * self._radii) ** 2
        answers = response > 1e-250 * squares
        stiffness = np.where(answers, squares / np.where(answers, response, 1.0), shifts + self._curvature)
        stiffness = np.where(ratios > 1.0, np.maximum(stiffness, LEAST_RISE * shifts), stiffness)
        return np.where(active, np.maximum(shifts + (ratios - 1.0) * stiffness, 0.0), 0.0)

    def _proposal(self, solution: Solution, shifts: Array, ratios: Array, pull: Array) -> Proposal:
        """The step, cut back to the radii, and further where a formula has no value."""
        fraction = OVER / max(float(ratios.max()), OVER)
        while True:
            move = fraction * (solution.point - self._anchor)
            point = solution.point if fraction == 1.0 else self._anchor + move
            forecast = self._models.forecast(self._coupling, point)
            if forecast.defined or not fraction:
                break
            fraction = 0.5 * fraction if fraction > VANISHING else 0.0
        return Proposal(forecast, self._wiring.lengths(forecast.steps), shifts, solution, pull)
