"""When a step is no longer worth a call."""

from typing import Literal, TypeAlias

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._admm.default.outer import Outer, typical
from asyncdfo._admm.joint.merit import JointStep
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.run_state import RunState
from asyncdfo._base.types import EPSILON, Mask

Worth: TypeAlias = Literal["progress", "decrease", "negligible", "negligible and short", "nothing"]
"""A step makes "progress" towards the limits, a fit's answer or the next resolution. At the last resolution,
it otherwise promises a "decrease" above the objective's tolerance, or a "negligible" one."""


class Stopping:
    def __init__(self, state: RunState, outer: Outer) -> None:
        self._state, self._outer = state, outer
        self._first, self._first_cost_scale = state.coupling.objective(), outer.cost_scale

    @property
    def _size(self) -> float:
        """Of the objective. What it has fallen by sets a limit, since it may hold a large constant.

        Where it is near zero, its slopes and curvatures give it a size, which an objective that has fallen by
        many decades keeps below 1.
        """
        objective = self._state.coupling.objective()
        total_decrease = abs(self._first - objective) + self._first_cost_scale
        return min(max(abs(objective), min(self._outer.cost_scale, 1.0)), total_decrease)

    @property
    def objective_tolerance(self) -> float:
        """OBJECTIVE_TOLERANCE_FACTOR · tolerance² · size. A smaller decrease is negligible."""
        outer = self._outer
        return settings.OBJECTIVE_TOLERANCE_FACTOR * outer.tolerance**2 * min(self._size, outer.cost_scale)

    def noise(self, moving: Mask) -> float:
        """The error in a difference of two merits, when these blocks have moved."""
        coupling, models, wiring = self._state.coupling, self._state.models, self._state.wiring
        rows = moving[wiring.row_block] & wiring.row_is_output
        weights = np.abs(coupling.multiplier[rows])
        noise = np.concatenate([models.noise[moving], weights * models.row_noise[rows]])
        size = np.abs(coupling.blocks.costs[moving]).sum() + weights @ np.abs(coupling.blocks.exposed[rows])
        return float(np.linalg.norm(noise) + EPSILON * size)

    def lost_to_rounding(self, moving: Mask) -> float:
        """What a step can lose when the decks of these blocks round their inputs."""
        models = self._state.models
        return float((models.sizes()[0] * models.rounding)[moving].sum()) if models.rounding.any() else 0.0

    def lowers_violation(self, proposal: Proposal) -> bool:
        """Whether there is slack that matters, and the step takes a part of it that can be seen."""
        before = self._outer.violations()
        if proposal.decrease <= 0 or not before.any():
            return False
        size, left = np.linalg.norm(before), np.linalg.norm(proposal.prediction.slack)
        unseen = before @ self._state.models.row_noise / size
        share = settings.MIN_VIOLATION_DECREASE * self._outer.resolution
        return bool(size - left > max(share * size, unseen))

    def _is_rounded_away(self, proposal: Proposal) -> bool:
        """Whether the decks would round the step to nothing. They move a point by half their last place.

        A short step of an exact block does not count, since it only follows the steps that are lost.
        """
        rounding, wiring = self._state.models.rounding, self._state.wiring
        least = np.maximum(2.0 * rounding, settings.SHORT_STEP_SHARE * self._outer.resolution)
        is_lost = np.abs(proposal.prediction.steps) <= least[wiring.slot_block]
        return bool(rounding.any() and is_lost[wiring.simulated[wiring.slot_block]].all())

    def worth(self, joint: JointStep) -> Worth:
        """What the models still offer at this resolution."""
        outer, models, proposal = self._outer, self._state.models, joint.proposal
        resolution, decrease = outer.resolution, proposal.decrease
        is_long = proposal.lengths >= settings.SHORT_STEP_SHARE * np.maximum(models.floors, resolution)
        curvature = typical(models.curvature_sizes(-self._state.coupling.multiplier)) or outer.cost_scale
        is_short = not is_long.any() or decrease <= settings.MIN_SMOOTH_DECREASE * curvature * resolution**2
        at_kinks = (
            settings.MIN_KINK_DECREASE * float(models.kink_slopes()[is_long].max(initial=0.0)) * resolution
        )
        in_noise = settings.MIN_DECREASE_DEVIATIONS * self.noise(proposal.lengths > 0)
        is_hidden = decrease <= max(in_noise, at_kinks)
        is_negligible = decrease <= self.objective_tolerance
        if joint.restoring and not self.lowers_violation(proposal):
            return "nothing"  # whatever the objective gains by it is of no use
        if not outer.is_last:
            return "nothing" if is_short or is_hidden or is_negligible else "progress"
        if self._is_rounded_away(proposal):
            return "nothing"
        if self.lowers_violation(proposal):
            return "progress"
        if is_hidden or (models.kink_slopes().any() and not is_long.any()):
            return "nothing"
        if any(report.is_fit for report in self._state.latest):
            # A fit's flattest direction matters too, and its model can be trusted there.
            is_fine = decrease <= self._outer.tolerance**2 * abs(self._state.coupling.objective())
            is_short = proposal.lengths.max() < settings.SHORT_FIT_STEP_SHARE * resolution
            return "nothing" if is_fine or (is_negligible and is_short) else "progress"
        if not is_negligible:
            return "decrease"
        return "negligible and short" if is_short else "negligible"

    def is_enough(self, joint: JointStep) -> bool:
        """Whether the limits are met, and the models' own minimum is within a small share of `accuracy`."""
        asked, proposal = self._state.options.accuracy, joint.proposal
        if asked is None or joint.restoring or proposal.shifts[self._state.wiring.simulated].any():
            return False
        return proposal.decrease <= settings.ENOUGH_ACCURACY_SHARE * asked and self._state.is_feasible()

    def resolution_of_objective(self) -> float:
        """Two points whose objectives are closer than this cannot be told apart."""
        state, is_output = self._state, self._state.wiring.row_is_output
        at_limits = float(np.abs(state.coupling.multiplier[is_output]) @ state.leeway()[is_output])
        noise = settings.MIN_DECREASE_DEVIATIONS * self.noise(state.wiring.simulated)
        smooth = max(
            settings.MIN_VIOLATION_DECREASE * self._outer.tolerance * self._size,
            state.options.accuracy or 0.0,
        )
        return smooth + at_limits + noise + self.lost_to_rounding(state.wiring.simulated)
