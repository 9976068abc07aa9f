"""Chooses a joint step, and the λ and β of the merit Φ that decides whether it is kept.

Where outputs are coupled, the step is taken under a β so large that it is an SQP step. The merit is then
chosen so that this step is predicted to lower it, as in the methods of Byrd and Omojokun and of Dennis and
others. Where the limits are far out of the step's reach, it serves them alone, as in a restoration phase.
"""

from dataclasses import dataclass

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._admm.coupling import Coupling, SlackCost
from asyncdfo._admm.joint.proposal import JointProblem, Proposal
from asyncdfo._base.types import Array


@dataclass(frozen=True, slots=True)
class JointStep:
    proposal: Proposal
    problem: JointProblem
    step_cost: SlackCost
    """The step minimizes `problem` under these λ and β."""
    merit: SlackCost
    """These decide whether it is kept."""
    shifts: Array
    """For the next step to start from."""
    restoring: bool = False
    """Whether the step serves the limits alone."""


@dataclass(frozen=True, slots=True)
class StepContext:
    max_slope: float
    """The most that the objective's slope can be within a radius."""
    is_feasible: bool
    violation: float
    """The largest slack on an output that is beyond its tolerance."""
    min_decrease: float
    """A step that lowers the violation is made to lower Φ by this much, so that it shows above the noise."""
    noise: Array
    """By row."""
    output_error: float = 0.0
    """The most by which an output has missed its prediction in the last step."""


def choose_step(
    problem: JointProblem, coupling: Coupling, shifts: Array, last: SlackCost, context: StepContext
) -> JointStep:
    """`last` is the merit of the step before.

    The step's own β is STEP_PENALTY_RATIO · slope / length, where the length is the radius, or less if the
    violation is small. That closes the gap even where no multiplier exists. The merit's λ is the multiplier
    at the step's end.
    """
    is_output, own = coupling.wiring.row_is_output, coupling.slack_cost
    if not is_output.any():
        step = problem.best(problem.passes(own, shifts), own)
        return JointStep(step, problem, own, own, step.shifts)

    slope = max(context.max_slope, float(np.abs(last.multiplier[is_output]).max()))
    length = settings.STEP_PENALTY_VIOLATION_RATIO * (context.violation or np.inf)
    length = float(np.clip(length, settings.MIN_STEP_PENALTY_RADIUS_SHARE * problem.unit, problem.unit))
    is_trusted = context.output_error <= settings.MAX_TRUSTED_OUTPUT_ERROR * context.violation
    slack = np.linalg.norm(coupling.gap(coupling.blocks, coupling.consensus) * is_output)
    multiplier, first_slope = last.multiplier, slope
    pull = slope if is_trusted else max(context.max_slope, settings.STEP_PENALTY_MULTIPLIER_SHARE * slope)
    for _ in range(settings.MAX_STEP_PENALTIES):
        step_cost = _on_outputs(coupling, multiplier, settings.STEP_PENALTY_RATIO * pull / length)
        if not (tried := problem.passes(step_cost, shifts)):
            return JointStep(problem.best(tried, own), problem, step_cost, own, 0.0 * shifts)
        tried = _sound(problem, tried, step_cost)
        multiplier = np.where(is_output, tried[-1].multipliers, 0.0)
        largest = float(np.abs(multiplier).max())
        is_far = np.linalg.norm(tried[-1].prediction.slack) > settings.RESTORATION_VIOLATION_SHARE * slack
        reachable = settings.MAX_REACHABLE_MULTIPLIER_RATIO * (first_slope if is_far and slack else slope)
        is_out_of_reach = largest > reachable
        if is_out_of_reach or not is_far or largest <= settings.MAX_MULTIPLIER_JUMP * slope:
            break
        pull = slope = largest
    if is_out_of_reach and is_far and not context.is_feasible:
        slope = first_slope
        problem = problem.damped(settings.RESTORATION_DAMPING * slope / problem.unit)
        ratio = settings.RESTORATION_PENALTY_RATIO * settings.STEP_PENALTY_RATIO
        step_cost = _on_outputs(coupling, 0.0, ratio * slope / length)
        step = problem.best(problem.passes(step_cost, 0.0 * shifts) or tried, step_cost)
        return JointStep(step, problem, step_cost, step_cost, 0.0 * shifts, restoring=True)

    multiplier = 0.0 * multiplier if is_out_of_reach else multiplier
    without_penalty = SlackCost(_on_outputs(coupling, multiplier, 0.0).multiplier, 0.0 * own.penalty)
    most = settings.MAX_MERIT_PENALTY_RATIO * float(step_cost.penalty[is_output][0])
    step = problem.with_decrease(tried[-1], without_penalty)
    penalty = _merit_penalty(step, coupling, context, problem.unit, slope, most)
    merit = _on_outputs(coupling, multiplier, penalty)
    step = problem.best(tried, merit)
    return JointStep(step, problem, step_cost, merit, step.shifts * (not is_out_of_reach))


def _sound(problem: JointProblem, tried: list[Proposal], step_cost: SlackCost) -> list[Proposal]:
    """The passes that lower Φ under the step's own β, or else the best one.

    The merit has a far smaller β. Among all passes it would pick one that buys its gain with violation, and
    the next step would have to pay that back.
    """
    decreases = [problem.with_decrease(each, step_cost).decrease for each in tried]
    least = min(max(decreases), 0.0)
    return [each for each, decrease in zip(tried, decreases, strict=True) if not decrease < least]


def _on_outputs(coupling: Coupling, multiplier: Array | float, penalty: Array | float) -> SlackCost:
    """This λ and β on the rows of outputs. Those of inputs keep theirs."""
    is_output, own = coupling.wiring.row_is_output, coupling.slack_cost
    return SlackCost(
        np.where(is_output, multiplier, own.multiplier), np.where(is_output, penalty, own.penalty)
    )


def _merit_penalty(
    step: Proposal, coupling: Coupling, context: StepContext, radius: float, slope: float, most: float
) -> Array:
    """β by row. With d the step's decrease at β = 0, and s the step, it is the least for which

        β ≥ slope,
        β/2 · (TOLERATED_OUTPUT_ERROR · ‖s‖)² ≥ |d|,     so that a large output error cancels the gain,
        β/2 · (‖z‖² − ‖z after‖²) ≥ −VIOLATION_WEIGHT · d,   so that Φ is predicted to fall.

    A row whose noise would hide the violation gets less.
    """
    weights = 1.0 / (
        1.0 + (settings.NOISY_ROW_DEVIATIONS * context.noise / (context.violation or np.inf)) ** 2
    )
    slack = coupling.gap(coupling.blocks, coupling.consensus) * coupling.wiring.row_is_output
    slack_decrease = 0.5 * float(weights @ (slack**2 - step.prediction.slack**2))
    lengths = step.lengths[coupling.wiring.simulated]
    squares = max(float(lengths @ lengths), (settings.MIN_STEP_RADIUS_SHARE * radius) ** 2)
    penalty = max(2.0 * abs(step.decrease) / (settings.TOLERATED_OUTPUT_ERROR**2 * squares), slope)
    if slack_decrease > 0:
        needed = max(-settings.VIOLATION_WEIGHT * step.decrease, context.min_decrease - step.decrease)
        penalty = max(penalty, min(needed / slack_decrease, most))
    return np.asarray(penalty * weights)
