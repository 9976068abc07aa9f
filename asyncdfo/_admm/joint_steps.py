"""Joint steps: propose one, let the blocks try it, and keep it only if the true merit falls."""

from itertools import count

import numpy as np

from asyncdfo._admm.joint import radii
from asyncdfo._admm.joint.proposal import JointProblem, Proposal, merit_changes
from asyncdfo._admm.outer import Outer, typical
from asyncdfo._admm.run_state import Progress, Steps
from asyncdfo._admm.scales import Watch
from asyncdfo._base.types import EPSILON, Array, Mask
from asyncdfo._messages import Settle, Try

NEGLIGIBLE = 0.02
"""A block's part of a step, against the largest."""
# A step is not worth a call if it gains less than this share of what one resolution does to a typical block.
SMOOTH_GAIN, CONFINED_GAIN, KINK_GAIN = 0.2, 0.01, 0.1
SETBACKS_IN_NOISE = 3


class Stepper:
    def __init__(self, progress: Progress, outer: Outer) -> None:
        self._progress, self._outer = progress, outer
        self._coupling, self._models, self._wiring = progress.coupling, progress.models, progress.wiring
        self._radii = np.full(self._wiring.blocks, outer.resolution)
        self._shifts = np.zeros(self._wiring.blocks)
        self._watch = Watch(progress)
        self._patience = 10 + 3 * self._wiring.widest

    def run(self) -> Steps[Proposal]:
        """Step until the models have no more to offer at this resolution. Returns their last word."""
        progress, setbacks = self._progress, 0
        for steps in count():
            proposal = yield from self._propose(eager=not setbacks, after_gate=not steps)
            progress.prices = proposal.solution.prices
            if self._is_short(proposal):
                break
            step, moving = self._without_idle_blocks(proposal)
            succeeded, learnt = yield from self._try(step, moving)
            self._watch.check(self._radii, self._outer.output_multipliers(proposal))
            setbacks = 0 if succeeded and moving.any() else setbacks + 1
            in_noise = not moving.any() or step.gain < 30.0 * self._noise(moving) * moving.sum() ** 0.5
            if not (succeeded or learnt) or setbacks >= (SETBACKS_IN_NOISE if in_noise else self._patience):
                proposal = self._solve(self._shifts)
                break
        self._radii = np.maximum(self._radii, 0.5 * self._outer.resolution)
        return proposal

    def _smallest_radii(self) -> Array:
        return np.maximum(self._models.floors, self._outer.resolution)

    def _solve(self, shifts: Array, idle: Mask | None = None) -> Proposal:
        self._radii = np.maximum(self._radii, self._smallest_radii())
        problem = JointProblem(
            self._coupling, self._models, self._progress.anchor, self._radii, self._outer.unit
        )
        return problem.solve(shifts, idle)

    def _propose(self, *, eager: bool, after_gate: bool) -> Steps[Proposal]:
        """Where the models' minimizer leaves slack on outputs, update λ first: that makes an SQP step."""
        proposal = self._solve(self._shifts)
        if after_gate and not self._progress.blocks_are_at(self._progress.anchor):
            # The sweep has profited from an error in λ. Until that is mended, no step back to x̄ would gain.
            yield from self._outer.update(proposal, early=True)
            proposal = self._solve(proposal.shifts)
        for attempt in range(3):
            if (proposal.confined and (attempt or not eager)) or not self._outer.is_due(proposal):
                break
            yield from self._outer.update(proposal, early=True)
            proposal = self._solve(proposal.shifts)
        self._shifts = proposal.shifts
        return proposal

    def _noise(self, moving: Mask) -> float:
        """The error in a difference of two merits, when these blocks have moved."""
        blocks, models = self._coupling.blocks, self._models
        rows = moving[self._wiring.row_block] & self._wiring.row_is_output
        weights = np.abs(self._coupling.slack_multiplier[rows])
        noise = np.concatenate([models.noise[moving], weights * models.row_noise[rows]])
        size = np.abs(blocks.costs[moving]).sum() + weights @ np.abs(blocks.exposed[rows])
        return float(np.linalg.norm(noise) + EPSILON * size)

    def _is_short(self, proposal: Proposal) -> bool:
        outer, models = self._outer, self._models
        # However short, a step that removes the last slack on an output is needed.
        if (
            outer.is_last
            and proposal.gain > 0
            and outer.excess() > max(1.0, 2.0 * outer.excess(proposal.forecast.slack))
        ):
            return False
        long = proposal.lengths >= 0.5 * self._smallest_radii()
        curvature = min(typical(models.sizes()[1]), outer.unit)
        smooth = (CONFINED_GAIN if proposal.confined else SMOOTH_GAIN) * curvature * outer.resolution**2
        at_kinks = KINK_GAIN * float(models.kink_slopes()[long].max(initial=0.0)) * outer.resolution
        return not long.any() or proposal.gain <= max(2.0 * self._noise(long), smooth, at_kinks)

    def _without_idle_blocks(self, proposal: Proposal) -> tuple[Proposal, Mask]:
        """A block whose part is negligible makes no call, unless holding it back costs much of the gain."""
        lengths = proposal.lengths
        for share in (NEGLIGIBLE, 0.03 * NEGLIGIBLE):
            idle = lengths <= share * np.maximum(lengths.max(), 10.0 * self._models.floors)
            if not (idle & (lengths > 1e-11)).any() or idle.all():
                break
            lean = self._solve(np.where(idle, 0.0, proposal.shifts), idle)
            if lean.gain >= 0.9 * proposal.gain:
                return lean, ~idle & (lean.lengths > 1e-11)
        return proposal, lengths > 1e-11

    def _try(self, step: Proposal, moving: Mask) -> Steps[tuple[bool, bool]]:
        """Returns whether the step succeeded, and whether a radius or a model has changed since."""
        progress, coupling, wiring = self._progress, self._coupling, self._wiring
        progress.check(moving)
        point, numbers, resolution = (
            step.forecast.point,
            np.flatnonzero(moving).tolist(),
            self._outer.resolution,
        )
        pull = self._outer.output_multipliers(step)
        targets, weights = point[wiring.slot_entry], -pull / wiring.row_unit
        trials = {n: Try(targets[wiring.slots[n]], weights[wiring.output_rows[n]]) for n in numbers}
        reports = yield from progress.exchange("joint", trials, resolution)

        failed = [n for n, report in reports.items() if report.values is None]
        trial = coupling.blocks.moved(
            {n: report for n, report in reports.items() if report.values is not None}
        )
        changes, gain = merit_changes(
            coupling, trial.costs - coupling.blocks.costs, coupling.gap(trial, point), point
        )
        errors = changes - step.changes
        errors[failed] = np.inf
        accepted, succeeded = gain > 0 and not failed, gain >= radii.POOR * step.gain and not failed

        can_shrink = self._radii > 1.5 * self._smallest_radii()
        blamed = self._resize(step, moving, errors, pull)
        verdicts = {
            n: Settle(accepted, float(self._radii[n]), bool(blamed[n] and not succeeded)) for n in numbers
        }
        calls = progress.calls
        progress.adopt((yield from progress.exchange("joint", verdicts, resolution)))
        if accepted:
            coupling.consensus = coupling.blocks.mirrored(point)
            progress.set_anchor(point)
        coupling.close()
        yield from progress.announce("joint")
        return succeeded, progress.calls > calls or bool((blamed & can_shrink).any())

    def _resize(self, step: Proposal, moving: Mask, errors: Array, pull: Array) -> Mask:
        """Update the radii. Returns the blocks whose models did poorly."""
        if not moving.any():
            return moving
        stakes = np.abs(0.5 * self._models.bending(step.forecast.steps, pull)) + step.shifts * step.lengths**2
        score = radii.scores(errors, stakes, moving, step.gain)
        cut_off = (self._models.kink_slopes() > 0) | np.isinf(errors)
        resized = radii.updated(self._radii, step.lengths, score, cut_off)
        self._radii = np.maximum(np.where(moving, resized, self._radii), self._smallest_radii())
        return score < radii.POOR
