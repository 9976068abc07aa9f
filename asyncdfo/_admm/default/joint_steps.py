"""Joint steps: propose one, let the blocks try it, and keep it only if the true merit falls."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from asyncdfo._admm import formula_blocks
from asyncdfo._admm.coupling import Blocks, Charge, Coupling
from asyncdfo._admm.default.outer import Outer
from asyncdfo._admm.default.stopping import Stopping
from asyncdfo._admm.joint import radii
from asyncdfo._admm.joint.proposal import JointProblem, Proposal
from asyncdfo._admm.joint.steering import Stakes, Steered, steer
from asyncdfo._admm.outcome import true_point
from asyncdfo._admm.qp.symmetric import summed
from asyncdfo._admm.run_state import Progress, Steps
from asyncdfo._admm.scales import Watch
from asyncdfo._admm.start import Starter
from asyncdfo._base.ratios import GOOD, POOR
from asyncdfo._base.types import Array, Mask
from asyncdfo._messages import Settle, Try

# A block rests if its part of a step is below this share of the largest, or of its noise floor, and the
# others still get this share of the gain.
NEGLIGIBLE, FAINT, NEARLY_ALL = 0.02, 0.2, 0.9
STILL = 1e-13
"""A part as short as this is what a QP leaves of zero."""
SETBACKS_IN_NOISE, IN_NOISE = 3, 30.0
"""So many steps in a row may fail while what they promise and lose is within this many times its noise."""
PATIENCE, PATIENCE_BY_INPUT = 10, 3
"""So many may fail otherwise: enough to measure every slope anew."""
FORMULA_RADIUS = 100.0
"""In scales, or the simulators' radii. A formula is exact, so this bounds only what nothing else does."""
FIRST = 2.5
"""The first step may be this many times as long as the first samples are far. A fit does better without."""
LEAP = 4.0
"""A step that was predicted closely lets the next be up to this much longer."""
ASTRAY = 0.01
"""In scales. No radius grows with a slack beyond this, or the objective could buy its fall with violation."""
SHRINKABLE = 1.4
"""A radius below this many times its least has no shorter step to offer."""
ROOM = 3.0
"""In noise floors. A slope that gains too little to be seen over so many has no more than that to give."""
SUSPICIOUS, FORGIVEN = 4.0, 0.5
"""Noise is looked for after this many failed steps, less this many for each that has succeeded since."""

Ending: TypeAlias = Literal["short", "noise", "stuck"]
"""Why the steps end: the models offer no more, or what they offer fails within the noise, or beyond it."""


class Tried(NamedTuple):
    gain: float
    """The true fall of the merit, or zero if a call has failed."""
    succeeded: bool
    has_taught: bool
    """Whether a radius or a model has changed, so that the next step will differ."""


class Stepper:
    def __init__(self, progress: Progress, starter: Starter, outer: Outer, stopping: Stopping) -> None:
        self._progress, self._starter, self._outer, self._stopping = progress, starter, outer, stopping
        self._patience = PATIENCE + PATIENCE_BY_INPUT * progress.wiring.widest
        is_fit = np.array([report.jacobian is not None for report in progress.latest])
        self.reset(np.where(is_fit, 1.0, FIRST) * outer.resolution)

    def reset(self, radius: Array | float) -> None:
        self._radii = np.full(self._progress.wiring.blocks, radius)
        # These hold linear models to their radii, but for constraints.
        self._shifts = self._progress.models.sizes()[0] * self._progress.wiring.simulated / self._radii
        self._failures = 0.0
        self._merit: Charge | None = None
        self._watch = Watch(self._progress, self._radii)

    def widen(self) -> None:
        """Failures of the old models may have left a radius so short that any gain is lost in the noise."""
        self._radii = np.maximum(self._radii, ROOM * self._progress.models.floors)

    def run(self) -> Steps[tuple[Steered, Ending]]:
        """Step while that helps at this resolution. Returns the models' last word, and why it was that."""
        progress, setbacks, stuck, shortfall = self._progress, 0, False, 0.0
        while True:
            problem, steered = yield from self._propose()
            progress.prices = steered.proposal.solution.prices
            if self._stopping.is_short(steered):
                return steered, "short"
            step, moving = self._without_idle_blocks(problem, steered)
            noise = IN_NOISE * self._stopping.noise(moving) * moving.sum() ** 0.5
            in_noise = max(step.gain, shortfall) < noise + self._stopping.lost_to_rounding(moving)
            if stuck or setbacks >= (SETBACKS_IN_NOISE if in_noise else self._patience):
                return steered, "noise" if in_noise else "stuck"
            calls = progress.calls
            tried = yield from self._try(step, moving)
            # The merit changes from step to step, so steps that make no call could gain for ever.
            setbacks = 0 if tried.succeeded and progress.calls > calls else setbacks + 1
            shortfall, stuck = -tried.gain, not (tried.succeeded or tried.has_taught)
            yield from self._review_scales()

    def _review_scales(self) -> Steps[None]:
        progress, outer = self._progress, self._outer
        factors = self._watch.for_variables(self._radii)
        if (factors != 1.0).any():
            yield from self._starter.again(progress, factors)
            outer.tolerance = self._starter.tolerance()
            outer.resolve(self._starter.radius)
            self.reset(outer.resolution)
            yield from outer.begin()
        elif (scales := self._watch.for_outputs(self._radii)) is not None:
            old, units = progress.coupling.charge, progress.wiring.row_unit
            yield from self._starter.again(progress, factors, scales)
            self._watch.note_outputs(self._radii)
            self._shifts, self._merit = 0.0 * self._shifts, None
            yield from outer.begin(
                old.multiplier * progress.wiring.row_is_output * progress.wiring.row_unit / units
            )

    def _smallest_radii(self) -> Array:
        """Noise sets none, since a model that has smoothed a ripple has its floor too high."""
        return np.maximum(self._progress.models.rounding, self._outer.resolution)

    def _problem(self, coupling: Coupling, anchor: Array) -> JointProblem:
        simulated = self._progress.wiring.simulated
        self._radii = np.maximum(self._radii, self._smallest_radii())
        self._radii[~simulated] = FORMULA_RADIUS * max(float(self._radii[simulated].max()), 1.0)
        return JointProblem(coupling, self._progress.models, anchor, self._radii, self._outer.unit)

    def _propose(self) -> Steps[tuple[JointProblem, Steered]]:
        progress, coupling = self._progress, self._progress.coupling
        problem = self._problem(coupling, progress.anchor)
        miss = float(self._outer.misses().max(initial=0.0))
        least = IN_NOISE * self._stopping.noise(progress.wiring.simulated) if miss else 0.0
        force, is_feasible = progress.models.force(coupling, problem.unit), not miss or progress.is_feasible()
        stakes = Stakes(force, is_feasible, miss, least, progress.models.row_noise)
        steered = steer(problem, coupling, self._shifts, self._merit or coupling.charge, stakes)
        self._merit, self._shifts = steered.merit, steered.shifts
        if not progress.blocks_are_at(progress.anchor):
            # A sweep has profited from an error in λ. Until that is mended, no step back to x̄ would gain.
            yield from self._outer.update(steered.proposal, steered.merit, gate=False)
        elif progress.wiring.has_outputs:
            yield from progress.open_outer(steered.merit.multiplier, steered.merit.penalty)
        return problem, replace(steered, proposal=problem.valued(steered.proposal, coupling.charge))

    def _without_idle_blocks(self, problem: JointProblem, steered: Steered) -> tuple[Proposal, Mask]:
        """A block whose part is negligible makes no call, unless holding it back costs much of the gain."""
        progress, proposal = self._progress, steered.proposal
        simulated = progress.wiring.simulated
        lengths = proposal.lengths * simulated
        idle = simulated & (lengths <= np.maximum(NEGLIGIBLE * lengths.max(), FAINT * progress.models.floors))
        if (idle & (lengths > STILL)).any() and not idle[simulated].all():
            tried = problem.passes(steered.stiff, np.where(idle, 0.0, proposal.shifts), idle)
            lean = problem.best(tried, progress.coupling.charge)
            if lean.gain >= NEARLY_ALL * proposal.gain:
                return lean, simulated & ~idle & (lean.lengths > STILL)
        return proposal, lengths > STILL

    def _try(self, step: Proposal, moving: Mask) -> Steps[Tried]:
        progress, coupling, wiring = self._progress, self._progress.coupling, self._progress.wiring
        progress.check(moving)
        point, numbers, resolution = (
            step.forecast.point,
            np.flatnonzero(moving).tolist(),
            self._outer.resolution,
        )
        pull = coupling.charge.pull(step.forecast.slack)
        targets, weights = point[wiring.slot_entry], -pull / wiring.row_unit
        trials = {n: Try(targets[wiring.slots[n]], weights[wiring.output_rows[n]]) for n in numbers}
        reports = yield from progress.exchange("joint", trials, resolution)

        failed = [n for n, report in reports.items() if report.values is None]
        trial = coupling.blocks.moved(
            {n: report for n, report in reports.items() if report.values is not None}
        )
        trial.update(formula_blocks.reports_at(progress.form, point))
        if progress.form.formulas and not failed:
            why = true_point(progress.statement, wiring, trial, point)
            progress.no_value, failed = (why, numbers) if isinstance(why, str) else (progress.no_value, [])
        point, trial, errors, gain = self._judge(step, trial, relax=not failed)
        errors[failed] = np.inf
        accepted, succeeded = gain > 0 and not failed, gain >= POOR * step.gain and not failed

        can_shrink = self._radii > SHRINKABLE * self._smallest_radii()
        blamed = self._resize(step, moving, errors, pull, self._most_growth(coupling.gap(trial, point)))
        self._failures = max(self._failures - FORGIVEN, 0.0) if succeeded else self._failures + 1.0
        doubt = self._failures >= SUSPICIOUS and not succeeded
        verdicts = {
            n: Settle(accepted, float(self._radii[n]), bool(blamed[n] and not succeeded), doubt)
            for n in numbers
        }
        calls = progress.calls
        progress.adopt((yield from progress.exchange("joint", verdicts, resolution)))
        if accepted:
            progress.adopt({n: trial.reports[n] for n in np.flatnonzero(~wiring.simulated).tolist()})
            coupling.consensus = coupling.blocks.mirrored(point)
            progress.set_anchor(point)
            progress.no_value = None if succeeded and step.lengths.max() > resolution else progress.no_value
        coupling.close()
        yield from progress.announce("joint")
        has_taught = progress.calls > calls or bool((blamed & can_shrink).any())
        return Tried(0.0 if failed else gain, succeeded, has_taught)

    def _judge(self, step: Proposal, trial: Blocks, *, relax: bool) -> tuple[Array, Blocks, Array, float]:
        """x̄ and the blocks after the step, each model's error, and the true fall of the merit."""
        coupling, wiring = self._progress.coupling, self._progress.wiring
        charge, point = coupling.charge, step.forecast.point
        slack = coupling.gap(trial, point)
        changes, gain = coupling.merit_changes(charge, trial.costs - coupling.blocks.costs, slack, point)
        assert step.changes is not None
        errors = changes - step.changes
        if not (relax and wiring.has_outputs and gain < GOOD * step.gain):
            return point, trial, errors, gain
        # An output off its forecast does no harm where the constraints leave it room: let x̄ follow it.
        there = Coupling(coupling.form, wiring, trial, point)
        problem = self._problem(there, point)
        relaxed = problem.best(problem.passes(charge, np.zeros(wiring.blocks), wiring.simulated), charge)
        if relaxed.gain <= 0:
            return point, trial, errors, gain
        point = relaxed.forecast.point
        errors += summed(
            wiring.row_block, 0.5 * charge.penalty * (relaxed.forecast.slack**2 - slack**2), wiring.blocks
        )
        return (
            point,
            trial.moved(formula_blocks.reports_at(coupling.form, point)),
            errors,
            gain + relaxed.gain,
        )

    def _most_growth(self, slack: Array) -> float:
        """Of a radius, after a step that leaves this slack. A gain says too little of outputs for a leap."""
        coupling = self._progress.coupling
        if not coupling.wiring.has_outputs:
            return LEAP
        before = np.abs(coupling.gap(coupling.blocks, coupling.consensus)).max(initial=ASTRAY)
        return 1.0 if (np.abs(slack) > before).any() else 2.0

    def _resize(self, step: Proposal, moving: Mask, errors: Array, pull: Array, most: float) -> Mask:
        """Update the radii. Returns the blocks whose models did poorly."""
        if not moving.any():
            return moving
        models = self._progress.models
        stakes = np.abs(0.5 * models.bending(step.forecast.steps, pull)) + step.shifts * step.lengths**2
        score = radii.scores(errors, stakes, moving, step.gain)
        cut_off = (models.kink_slopes() > 0) | np.isinf(errors)
        resized = radii.updated(self._radii, step.lengths, score, cut_off, most)
        self._radii = np.maximum(np.where(moving, resized, self._radii), self._smallest_radii())
        return score < POOR
