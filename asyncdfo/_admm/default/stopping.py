"""When a step is no longer worth a call, and how much a point at which none is may still have to give."""

import numpy as np

from asyncdfo._admm.default.outer import Outer, typical
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.joint.steering import Steered
from asyncdfo._admm.run_state import Progress
from asyncdfo._base.types import EPSILON, Mask

# A step is not worth a call if it gains less than this share of what one resolution does to a typical block.
SMOOTH_GAIN, KINK_GAIN = 0.2, 0.1
SHORT, FIT_STEP = 0.5, 0.01
"""A step is short below this share of the resolution. A fit's last one must be shorter still."""
TRIFLE = 100.0
"""A gain of this times the squared tolerance, against the size of the objective, is a trifle."""
CREEPING = 2
"""After this many trifles in a row the objective has converged, though the variables may creep on."""
NOISES = 6.0
"""A gain must be this many times its noise to be seen: four deviations of the difference of two values."""
MARGIN = 0.1
"""The accuracy that is claimed is this times the tolerance: by default a hundred trifles, since the models
may overrate a curvature and so underrate a gain."""
NOISE_MARGIN = 30.0
"""The same for noise, and for what a kink can hide within the last radius."""


class Stopping:
    def __init__(self, progress: Progress, outer: Outer) -> None:
        self._progress, self._outer, self._tolerance = progress, outer, outer.tolerance
        self._first, self._first_unit = progress.coupling.objective(), outer.unit
        self._trifles = 0

    @property
    def _size(self) -> float:
        """Of the objective. What it has fallen by sets a limit, since it may hold a large constant.

        Where it is near zero, its slopes and curvatures give it a size, which an objective that has fallen by
        many decades keeps below 1.
        """
        objective = self._progress.coupling.objective()
        fall = abs(self._first - objective) + self._first_unit
        return min(max(abs(objective), min(self._outer.unit, 1.0)), fall)

    @property
    def trifle(self) -> float:
        """A closer look than the tolerance looks for less, and a constant in the objective for no more."""
        outer = self._outer
        return TRIFLE * min(self._tolerance, outer.resolution) ** 2 * min(self._size, outer.unit)

    def noise(self, moving: Mask) -> float:
        """The error in a difference of two merits, when these blocks have moved."""
        coupling, models, wiring = self._progress.coupling, self._progress.models, self._progress.wiring
        rows = moving[wiring.row_block] & wiring.row_is_output
        weights = np.abs(coupling.multiplier[rows])
        noise = np.concatenate([models.noise[moving], weights * models.row_noise[rows]])
        size = np.abs(coupling.blocks.costs[moving]).sum() + weights @ np.abs(coupling.blocks.exposed[rows])
        return float(np.linalg.norm(noise) + EPSILON * size)

    def lost_to_rounding(self, moving: Mask) -> float:
        """What a step can lose when the decks of these blocks round their inputs."""
        models = self._progress.models
        return float((models.sizes()[0] * models.rounding)[moving].sum()) if models.rounding.any() else 0.0

    def lowers_violation(self, proposal: Proposal) -> bool:
        """Whether there is slack that matters, and the step takes a part of it that can be seen."""
        before = self._outer.misses()
        if proposal.gain <= 0 or not before.any():
            return False
        size, left = np.linalg.norm(before), np.linalg.norm(proposal.forecast.slack)
        unseen = before @ self._progress.models.row_noise / size
        share = MARGIN * max(self._tolerance, self._outer.resolution)
        return bool(size - left > max(share * size, unseen))

    def _is_rounded_away(self, proposal: Proposal) -> bool:
        """Whether the decks would round the step to nothing. They move a point by half their last place."""
        rounding, wiring = self._progress.models.rounding, self._progress.wiring
        is_lost = np.abs(proposal.forecast.steps) <= 2.0 * rounding[wiring.slot_block]
        return bool(rounding.any() and is_lost[wiring.simulated[wiring.slot_block]].all())

    def is_short(self, steered: Steered) -> bool:
        """Whether the models have no more to offer at this resolution."""
        outer, models, proposal = self._outer, self._progress.models, steered.proposal
        resolution, gain = outer.resolution, proposal.gain
        long = proposal.lengths >= SHORT * np.maximum(models.floors, resolution)
        bend = typical(models.bends(-self._progress.coupling.multiplier)) or outer.unit
        at_kinks = KINK_GAIN * float(models.kink_slopes()[long].max(initial=0.0)) * resolution
        has_arrived = not long.any() or gain <= SMOOTH_GAIN * bend * resolution**2
        is_unseen = gain <= max(NOISES * self.noise(proposal.lengths > 0), at_kinks)
        is_trifle = gain <= self.trifle
        if steered.restoring and not self.lowers_violation(proposal):
            return True  # whatever the objective gains by it is of no use
        if not outer.is_last:
            return has_arrived or is_unseen or is_trifle
        if self._is_rounded_away(proposal):
            return True
        if self.lowers_violation(proposal):
            return False
        if is_unseen or (models.kink_slopes().any() and not long.any()):
            return True
        if any(report.jacobian is not None for report in self._progress.latest):
            # A fit's flattest direction matters too, and its model can be trusted there.
            is_fine = gain <= self._tolerance**2 * abs(self._progress.coupling.objective())
            return is_fine or (is_trifle and proposal.lengths.max() < FIT_STEP * resolution)
        self._trifles = self._trifles + 1 if is_trifle else 0
        return is_trifle and (has_arrived or self._trifles > CREEPING)

    def _hidden(self) -> float:
        """What a kink, declared or not, can hide within the last radius."""
        progress, models, resolution = self._progress, self._progress.models, self._outer.resolution
        bends = models.bends(-progress.coupling.multiplier) * progress.wiring.simulated
        slopes = models.kink_slopes() + bends * resolution
        return NOISE_MARGIN * float(slopes @ np.maximum(models.floors, resolution))

    def is_coarse(self) -> bool:
        """Whether the last radius can hide the whole objective, as where a scale is far too large."""
        return self._hidden() > self._size

    def accuracy(self) -> float:
        """The most that a new run from here should gain, once the stopping tests are met."""
        progress, tolerance = self._progress, self._tolerance
        is_output, simulated = progress.wiring.row_is_output, progress.wiring.simulated
        smooth = (MARGIN + TRIFLE * tolerance) * tolerance * self._size
        at_limits = float(np.abs(progress.coupling.multiplier[is_output]) @ progress.leeway()[is_output])
        noise = NOISE_MARGIN * self.noise(simulated) + self.lost_to_rounding(simulated)
        return smooth + self._hidden() + at_limits + noise
