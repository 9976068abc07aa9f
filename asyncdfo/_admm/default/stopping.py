"""When a step is no longer worth a call, and how much a point at which none is may still have to give."""

import numpy as np

from asyncdfo._admm.default.outer import Outer, typical
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.run_state import Progress
from asyncdfo._base.types import EPSILON, Mask

# A step is not worth a call if it gains less than this share of what one resolution does to a typical block.
SMOOTH_GAIN, CONFINED_GAIN, KINK_GAIN = 0.2, 0.01, 0.1
LAST = 0.1
"""At the last resolution, steps go on to this share of its length and of its gain."""
TRIFLE = 10.0
"""A gain of this times the squared tolerance, against the size of the objective, is a trifle."""
CREEPING = 3
"""After this many trifles in a row the objective has converged, though the variables may creep on."""
NOISES = 4.0
"""A gain must be this many times its noise to be seen."""
MARGIN = 0.1
"""The accuracy that is claimed is this times the tolerance: by default a thousand trifles, since the models
may overrate a curvature and so underrate a gain."""
NOISE_MARGIN = 30.0
"""The same for noise, and for what a kink can hide within the last radius."""


class Stopping:
    def __init__(self, progress: Progress, outer: Outer) -> None:
        self._progress, self._outer, self._tolerance = progress, outer, outer.tolerance
        self._first, self._first_unit = progress.coupling.objective(), outer.unit
        self._trifles = 0

    @property
    def trifle(self) -> float:
        """The 1 can only make the test stricter. It guards an objective that has fallen by many decades."""
        return TRIFLE * self._tolerance**2 * max(abs(self._progress.coupling.objective()), 1.0)

    @property
    def fall(self) -> float:
        """How far the objective has come since the start."""
        return abs(self._first - self._progress.coupling.objective())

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
        coupling = self._progress.coupling
        if self._outer.excess() <= 1.0 or proposal.gain <= 0:
            return False
        before = coupling.gap(coupling.blocks, self._progress.anchor) * coupling.wiring.row_is_output
        size, left = np.linalg.norm(before), np.linalg.norm(proposal.forecast.slack)
        unseen = np.abs(before) @ self._progress.models.row_noise / size
        return bool(size - left > max(MARGIN * self._tolerance * size, unseen))

    def is_short(self, proposal: Proposal) -> bool:
        """Whether the models have no more to offer at this resolution."""
        outer, models, gain = self._outer, self._progress.models, proposal.gain
        resolution, lengths = outer.resolution, proposal.lengths
        long = lengths >= 0.5 * np.maximum(models.floors, resolution)
        bend = min(typical(models.bends(-self._progress.coupling.multiplier)) or outer.unit, self._first_unit)
        smooth = (CONFINED_GAIN if proposal.confined else SMOOTH_GAIN) * bend * resolution**2
        at_kinks = KINK_GAIN * float(models.kink_slopes()[long].max(initial=0.0)) * resolution
        if not outer.is_last:
            return not long.any() or gain <= max(NOISES * self.noise(long), smooth, at_kinks)
        if self.lowers_violation(proposal):
            return False
        is_unseen = gain <= max(NOISES * self.noise(lengths > 0), at_kinks)
        rests_on_kinks = models.kink_slopes().any() and not long.any()
        if is_unseen or rests_on_kinks:
            return True
        if (here := self._progress.candidate()) and here.violations.any():
            return True  # the limits are out of reach, so what the step gains is of no use
        if any(report.jacobian is not None for report in self._progress.latest):
            # A fit's flattest direction matters too, and its model can be trusted there.
            is_fine = gain <= self._tolerance**2 * abs(self._progress.coupling.objective())
            return is_fine or (
                gain <= self.trifle and np.abs(proposal.forecast.steps).max() < LAST**2 * resolution
            )
        is_trifle = gain <= min(self.trifle, TRIFLE * self._tolerance**2 * self.fall)
        self._trifles = self._trifles + 1 if is_trifle else 0
        has_arrived = lengths.max() < LAST * resolution or gain <= LAST * smooth
        return gain <= self.trifle and (has_arrived or self._trifles > CREEPING)

    def accuracy(self) -> float:
        """The most that a new run from here should gain, once the stopping tests are met."""
        progress, tolerance = self._progress, self._tolerance
        models, wiring = progress.models, progress.wiring
        is_output, simulated = wiring.row_is_output, wiring.simulated
        size = min(max(abs(progress.coupling.objective()), 1.0), self.fall + self._first_unit)
        smooth = (MARGIN + TRIFLE**2 * tolerance) * tolerance * size
        radii = np.maximum(models.floors, tolerance)
        bends = models.bends(-progress.coupling.multiplier) * simulated
        at_kinks = (models.kink_slopes() + bends * self._outer.resolution) @ radii
        at_limits = np.abs(progress.coupling.multiplier[is_output]) @ progress.leeway()[is_output]
        return float(
            smooth
            + NOISE_MARGIN * (self.noise(simulated) + at_kinks)
            + at_limits
            + self.lost_to_rounding(simulated)
        )
