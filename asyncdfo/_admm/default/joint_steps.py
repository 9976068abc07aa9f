"""Joint steps: a trust-region SQP on all blocks' models at once. docs/method.md has the pseudocode.

A step is kept if the true merit Φ falls. It has succeeded if Φ falls by POOR_RATIO of the prediction or more.
"""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from asyncdfo._admm import formula_blocks, settings
from asyncdfo._admm.coupling import Blocks, Coupling, SlackCost
from asyncdfo._admm.default.cycling import Filter
from asyncdfo._admm.default.outer import Outer
from asyncdfo._admm.default.stopping import Stopping
from asyncdfo._admm.joint import radii
from asyncdfo._admm.joint.merit import JointStep, StepContext, choose_step
from asyncdfo._admm.joint.proposal import JointProblem, Proposal
from asyncdfo._admm.outcome import true_point
from asyncdfo._admm.qp.symmetric import summed
from asyncdfo._admm.run_state import RunState, Steps
from asyncdfo._admm.scales import ScaleMonitor
from asyncdfo._admm.start import Starter
from asyncdfo._base.ratios import GOOD_RATIO, POOR_RATIO
from asyncdfo._base.types import Array, Mask
from asyncdfo._messages import EndStep, TryStep

Ending: TypeAlias = Literal["enough", "short", "noise", "stuck"]
"""Why the steps end: the user asks for no more; the models offer no more; or what they offer fails, within
the noise or beyond it."""


class StepOutcome(NamedTuple):
    decrease: float
    """The true decrease of Φ, or zero if a call has failed."""
    succeeded: bool
    has_changed_models: bool
    """Whether a radius or a model has changed, so that the next step will differ."""


class Stepper:
    """Owns the radii, the Hessians' shifts, and the record of failed steps."""

    def __init__(self, state: RunState, starter: Starter, outer: Outer, stopping: Stopping) -> None:
        self._state, self._starter, self._outer, self._stopping = state, starter, outer, stopping
        self._patience = settings.MAX_FAILED_STEPS + settings.MAX_FAILED_STEPS_PER_INPUT * state.wiring.widest
        is_fit = np.array([report.is_fit for report in state.latest])
        self._negligible_steps = 0
        self.no_value: str | None = None
        """Why a formula has turned a step down, if one has since the last long step that succeeded."""
        self._reset(np.where(is_fit, 1.0, settings.FIRST_STEP_RADIUS_RATIO) * outer.resolution)

    def _reset(self, radius: Array | float) -> None:
        self._radii = np.full(self._state.wiring.blocks, radius)
        # With these shifts, the step on a linear model without constraints is as long as the radius.
        self._shifts = self._state.models.sizes()[0] * self._state.wiring.simulated / self._radii
        self._failure_score = self._output_error = 0.0
        self._merit: SlackCost | None = None
        self._monitor = ScaleMonitor(self._state, self._radii)

    def run(self) -> Steps[tuple[JointStep, Ending]]:
        """Step while that helps at this resolution. Returns the first step not taken, and the reason."""
        state, failed_steps, stuck, increase = self._state, 0, False, 0.0
        has_succeeded, seen = False, Filter()
        while True:
            joint = yield from self._propose()
            state.set_prices(joint.proposal.solution.prices)
            if has_succeeded and self._stopping.is_enough(joint):
                return joint, "enough"
            if not self._is_worth_a_call(joint):
                return joint, "short"
            step, moving = self._without_idle_blocks(joint)
            noise = settings.NOISY_STEP_DEVIATIONS * self._stopping.noise(moving) * moving.sum() ** 0.5
            in_noise = max(step.decrease, increase) < noise + self._stopping.lost_to_rounding(moving)
            if stuck or failed_steps >= (settings.MAX_FAILED_STEPS_IN_NOISE if in_noise else self._patience):
                return joint, "noise" if in_noise else "stuck"
            calls = state.calls
            radii_before, slack = self._radii, np.linalg.norm(self._outer.violations())
            tried = yield from self._try(step, moving)
            left = np.linalg.norm(step.prediction.slack)
            creeps = joint.restoring and left > settings.MIN_CREEPING_VIOLATION_SHARE * slack
            if creeps and tried.decrease >= GOOD_RATIO * step.decrease:
                # Such a step is damped to a share of its radius, and so would never let that grow.
                self._radii = np.maximum(self._radii, settings.RESTORATION_GROWTH * radii_before * moving)
            # The merit changes from step to step, so steps that make no call could gain for ever.
            failed_steps = 0 if tried.succeeded and state.calls > calls else failed_steps + 1
            increase, stuck = -tried.decrease, not (tried.succeeded or tried.has_changed_models)
            has_succeeded = tried.succeeded
            if has_succeeded and state.wiring.has_outputs:
                violation = float(np.linalg.norm(self._outer.violations()))
                seen.add(state.coupling.objective(), violation, self._stopping.resolution_of_objective())
                stuck = seen.stale_steps >= self._patience
            yield from self._review_scales()

    def _is_worth_a_call(self, joint: JointStep) -> bool:
        """At the last resolution, a long step of negligible decrease is still taken."""
        worth = self._stopping.worth(joint)
        if worth in ("negligible", "negligible and short"):
            self._negligible_steps += 1
        elif worth == "decrease":
            self._negligible_steps = 0
        if worth == "negligible":
            return self._negligible_steps <= settings.MAX_NEGLIGIBLE_STEPS
        return worth in ("decrease", "progress")

    def _review_scales(self) -> Steps[None]:
        """Rescale the variables that have outgrown their scales, or else the outputs that have drifted."""
        state, outer = self._state, self._outer
        factors = self._monitor.for_variables(self._radii)
        if (factors != 1.0).any():
            yield from self._starter.again(state, factors)
            outer.set_tolerance(self._starter.tolerance())
            outer.set_resolution(self._starter.radius)
            self._reset(outer.resolution)
            yield from outer.begin()
        elif (scales := self._monitor.for_outputs(self._radii)) is not None:
            old, units = state.coupling.slack_cost, state.wiring.row_unit
            yield from self._starter.again(state, factors, scales)
            self._monitor.note_outputs(self._radii)
            self._shifts, self._merit = 0.0 * self._shifts, None
            yield from outer.begin(
                old.multiplier * state.wiring.row_is_output * state.wiring.row_unit / units
            )

    def _smallest_radii(self) -> Array:
        """The resolution, or a deck's rounding. The noise floor would be too high on a smoothed ripple."""
        return np.maximum(self._state.models.rounding, self._outer.resolution)

    def _problem(self, coupling: Coupling, anchor: Array) -> JointProblem:
        simulated = self._state.wiring.simulated
        self._radii = np.maximum(self._radii, self._smallest_radii())
        self._radii[~simulated] = settings.FORMULA_RADIUS * max(float(self._radii[simulated].max()), 1.0)
        return JointProblem(coupling, self._state.models, anchor, self._radii, self._outer.cost_scale)

    def _propose(self) -> Steps[JointStep]:
        """Choose the next step. Where outputs are coupled, open an outer iteration with its λ and β."""
        state, coupling = self._state, self._state.coupling
        problem = self._problem(coupling, state.anchor)
        violation = float(self._outer.violations().max(initial=0.0))
        noise = self._stopping.noise(state.wiring.simulated) if violation else 0.0
        context = StepContext(
            max_slope=state.models.max_slope(coupling, problem.unit),
            is_feasible=not violation or state.is_feasible(),
            violation=violation,
            min_decrease=settings.NOISY_STEP_DEVIATIONS * noise,
            noise=state.models.row_noise,
            output_error=self._output_error,
        )
        joint = choose_step(problem, coupling, self._shifts, self._merit or coupling.slack_cost, context)
        self._merit, self._shifts = joint.merit, joint.shifts
        if not state.blocks_are_at(state.anchor):
            # A sweep has left the blocks apart, since λ was off. Under that λ, no step back to x̄ lowers Φ.
            yield from self._outer.update(joint.proposal, joint.merit, gate=False)
        elif state.wiring.has_outputs:
            yield from state.open_outer(joint.merit.multiplier, joint.merit.penalty)
        return replace(joint, proposal=problem.with_decrease(joint.proposal, coupling.slack_cost))

    def _without_idle_blocks(self, joint: JointStep) -> tuple[Proposal, Mask]:
        """The step and the blocks that move. One whose part is tiny stays, if that costs little."""
        state, problem, proposal = self._state, joint.problem, joint.proposal
        simulated = state.wiring.simulated
        lengths = proposal.lengths * simulated
        shortest = np.maximum(
            settings.IDLE_STEP_SHARE * lengths.max(), settings.IDLE_FLOOR_SHARE * state.models.floors
        )
        idle = simulated & (lengths <= shortest)
        if (idle & (lengths > settings.ZERO_STEP)).any() and not idle[simulated].all():
            tried = problem.passes(joint.step_cost, np.where(idle, 0.0, proposal.shifts), idle)
            reduced = problem.best(tried, state.coupling.slack_cost)
            if reduced.decrease >= settings.MIN_DECREASE_WITHOUT_IDLE * proposal.decrease:
                return reduced, simulated & ~idle & (reduced.lengths > settings.ZERO_STEP)
        return proposal, lengths > settings.ZERO_STEP

    def _try(self, step: Proposal, moving: Mask) -> Steps[StepOutcome]:
        """Run the step, keep it if the true Φ has fallen, and update each radius by its own model's error."""
        state, coupling, wiring = self._state, self._state.coupling, self._state.wiring
        multipliers = coupling.slack_cost.multiplier_estimate(step.prediction.slack)
        trial, failed = yield from self._run_trial(step.prediction.point, moving, multipliers)
        missed = coupling.gap(trial, step.prediction.point) - step.prediction.slack
        self._output_error = float(np.abs(missed[wiring.row_is_output]).max(initial=0.0))
        point, trial, errors, decrease = self._true_decrease(step, trial, relax=not failed)
        errors[failed] = np.inf
        accepted = decrease > 0 and not failed
        succeeded = decrease >= POOR_RATIO * step.decrease and not failed

        can_shrink = self._radii > settings.MIN_SHRINKABLE_RADIUS_RATIO * self._smallest_radii()
        max_growth = self._max_growth(coupling.gap(trial, point))
        model_failed = self._resize(step, moving, errors, multipliers, max_growth)
        score = self._failure_score
        self._failure_score = score = (
            max(score - settings.FAILURE_SCORE_DECAY, 0.0) if succeeded else score + 1.0
        )
        test_noise = score >= settings.FAILURE_SCORE_FOR_NOISE_TEST and not succeeded

        orders = {
            n: EndStep(accepted, float(self._radii[n]), bool(model_failed[n] and not succeeded), test_noise)
            for n in np.flatnonzero(moving).tolist()
        }
        calls = state.calls
        state.adopt((yield from state.exchange("joint", orders, self._outer.resolution)))
        if accepted:
            state.adopt({n: trial.reports[n] for n in np.flatnonzero(~wiring.simulated).tolist()})
            state.move_to(point)
            if succeeded and step.lengths.max() > self._outer.resolution:
                self.no_value = None
        coupling.close()
        yield from state.announce("joint")
        has_changed_models = state.calls > calls or bool((model_failed & can_shrink).any())
        return StepOutcome(0.0 if failed else decrease, succeeded, has_changed_models)

    def _run_trial(self, point: Array, moving: Mask, multipliers: Array) -> Steps[tuple[Blocks, list[int]]]:
        """The blocks at this x̄, and those that gave no value. If a formula has none, all count as failed."""
        state, wiring = self._state, self._state.wiring
        state.check(moving)
        numbers, targets, weights = (
            np.flatnonzero(moving).tolist(),
            point[wiring.slot_entry],
            -multipliers / wiring.row_unit,
        )
        orders = {n: TryStep(targets[wiring.slots[n]], weights[wiring.output_rows[n]]) for n in numbers}
        reports = yield from state.exchange("joint", orders, self._outer.resolution)
        failed = [n for n, report in reports.items() if report.values is None]
        trial = state.coupling.blocks.moved(
            {n: each for n, each in reports.items() if each.values is not None}
        )
        trial.update(formula_blocks.reports_at(state.form, point))
        if (
            state.form.formulas
            and not failed
            and isinstance(why := true_point(state.statement, wiring, trial, point), str)
        ):
            self.no_value, failed = why, numbers
        return trial, failed

    def _true_decrease(
        self, step: Proposal, trial: Blocks, *, relax: bool
    ) -> tuple[Array, Blocks, Array, float]:
        """x̄ and the blocks after the step, each block's actual less predicted change, and the decrease of Φ.

        With `relax`, and unless the step was good anyway, x̄'s outputs then follow the true ones as far as
        the limits allow. So a model's error in an output that is not at its limit costs nothing.
        """
        coupling, wiring = self._state.coupling, self._state.wiring
        slack_cost, point = coupling.slack_cost, step.prediction.point
        slack = coupling.gap(trial, point)
        changes, decrease = coupling.merit_changes(
            slack_cost, trial.costs - coupling.blocks.costs, slack, point
        )
        assert step.changes is not None
        errors = changes - step.changes
        if not (relax and wiring.has_outputs and decrease < GOOD_RATIO * step.decrease):
            return point, trial, errors, decrease
        # An output off its prediction does no harm where the constraints leave it room: let x̄ follow it.
        there = Coupling(coupling.form, wiring, trial, point)
        problem = self._problem(there, point)
        relaxed = problem.best(
            problem.passes(slack_cost, np.zeros(wiring.blocks), wiring.simulated), slack_cost
        )
        if relaxed.decrease <= 0:
            return point, trial, errors, decrease
        point = relaxed.prediction.point
        errors += summed(
            wiring.row_block,
            0.5 * slack_cost.penalty * (relaxed.prediction.slack**2 - slack**2),
            wiring.blocks,
        )
        return (
            point,
            trial.moved(formula_blocks.reports_at(coupling.form, point)),
            errors,
            decrease + relaxed.decrease,
        )

    def _max_growth(self, slack: Array) -> float:
        """The most that a radius may grow. With outputs it is 2, or 1 if the step has raised their slack."""
        coupling = self._state.coupling
        if not coupling.wiring.has_outputs:
            return settings.MAX_RADIUS_GROWTH
        before = np.abs(coupling.gap(coupling.blocks, coupling.consensus)).max(
            initial=settings.MAX_SLACK_FOR_GROWTH
        )
        return 1.0 if (np.abs(slack) > before).any() else 2.0

    def _resize(self, step: Proposal, moving: Mask, errors: Array, multipliers: Array, most: float) -> Mask:
        """Update the radii. Returns the blocks whose models did poorly."""
        if not moving.any():
            return moving
        models = self._state.models
        curvature_terms = (
            np.abs(0.5 * models.curvature_along(step.prediction.steps, multipliers))
            + step.shifts * step.lengths**2
        )
        score = radii.scores(errors, curvature_terms, moving, step.decrease)
        cut_off = (models.kink_slopes() > 0) | np.isinf(errors)
        resized = radii.updated(self._radii, step.lengths, score, cut_off, most)
        self._radii = np.maximum(np.where(moving, resized, self._radii), self._smallest_radii())
        return score < POOR_RATIO
