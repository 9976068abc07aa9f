"""The default schedule: joint steps while they pay, a gated sweep at each resolution, and a last look."""

from dataclasses import replace

import numpy as np

from asyncdfo._admm import settings, verdicts
from asyncdfo._admm.default.joint_steps import Ending, Stepper
from asyncdfo._admm.default.outer import Outer
from asyncdfo._admm.default.stopping import Stopping
from asyncdfo._admm.joint.merit import JointStep
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.outcome import Candidate
from asyncdfo._admm.qp.symmetric import summed
from asyncdfo._admm.run_state import RunState, Steps
from asyncdfo._admm.start import Starter
from asyncdfo._admm.verdicts import Halt
from asyncdfo._base.types import Mask
from asyncdfo._messages import UNCERTIFIED, Survey


def solve(state: RunState, starter: Starter) -> Steps[Halt]:
    """From outside the limits, the first long steps choose the valley. A doubtful one gets a second try."""
    first, scale, radius = state.best, state.form.scale, starter.radius
    halt = yield from _search_with_restarts(state, starter, radius)
    if not (halt.in_doubt and first.violations.any()):
        return halt
    before, count = state.best, len(state.statement.free)
    start = first.point[:count] * (scale[:count] / state.form.scale[:count])
    yield from starter.afresh(state, start, radius / settings.RESTART_RADIUS_SHRINK)
    other = yield from _search_with_restarts(state, starter, radius / settings.RESTART_RADIUS_SHRINK)
    return other if before.violations.any() or _has_improved(first, before, state.best) else halt


def _search_with_restarts(state: RunState, starter: Starter, radius: float) -> Steps[Halt]:
    """A search that ends in doubt starts again, with new models: from afar, kinks and ripples do not show."""
    first = state.best
    halt = yield from _search(state, starter, radius)
    for _ in range(settings.MAX_RESTARTS):
        if not halt.in_doubt:
            break
        before, radius = state.best, settings.RESTART_RADIUS_SHRINK * radius
        yield from starter.afresh(state, before.point, radius)
        before = state.best if before.violations.any() else before  # its misses, in the new scales
        halt = yield from _search(state, starter, radius)
        if not _has_improved(first, before, state.best):
            break
    return halt


def _has_improved(first: Candidate, before: Candidate, now: Candidate) -> bool:
    if before.violations.any():
        return bool(now.violations.sum() < (1.0 - settings.MIN_RESTART_PROGRESS) * before.violations.sum())
    return before.objective - now.objective > settings.MIN_RESTART_PROGRESS * abs(
        first.objective - now.objective
    )


def _search(state: RunState, starter: Starter, radius: float) -> Steps[Halt]:
    outer = Outer(state, radius, starter.tolerance())
    stopping = Stopping(state, outer)
    stepper = Stepper(state, starter, outer, stopping)
    yield from outer.begin()
    gates, kink_shrinks, mark = 0, 0, np.inf
    while True:
        joint, ending = yield from stepper.run()
        if not outer.is_last:
            certified = settings.EARLY_GATE_RADIUS_RATIO * float(state.models.certified_radius.max())
            # A sweep turns slack into multipliers, which would grow without bound under the steps' β.
            if (
                ending != "stuck"
                and certified <= settings.EARLY_GATE_RADIUS_RATIO * radius
                and not outer.violations().any()
            ):
                yield from _gate(state, outer, joint, max(outer.resolution, certified))
            outer.tighten()
            continue

        gained = state.best.objective < mark - settings.FINAL_GATE_PROGRESS * stopping.objective_tolerance
        gates, mark = (0, state.best.objective) if gained else (gates + 1, mark)
        # Calls change the models, so after any the joint step gets another look.
        calls = state.calls
        yield from _survey(state, joint, outer.resolution)
        if state.calls > calls and gates < settings.MAX_FINAL_GATES:
            stepper.widen()
            continue
        kinked = state.with_reason(UNCERTIFIED)
        # Far from the limits no multiplier exists, and in a sweep the blocks would follow the objective away.
        met = joint.restoring or (yield from _gate(state, outer, joint, outer.resolution))
        is_idle = met and state.calls == calls
        if not is_idle and gates < settings.MAX_FINAL_GATES:
            continue
        kinked |= state.with_reason(UNCERTIFIED)
        kink_shrinks += bool(kinked.any())
        is_unclear = kinked.any() or ending == "stuck" or (stopping.is_coarse() and not joint.restoring)
        if is_unclear and kink_shrinks <= settings.MAX_KINK_SHRINKS and _can_shrink_resolution(state, outer):
            outer.set_resolution(settings.DOUBTFUL_RESOLUTION_SHRINK * outer.resolution)
            continue
        halt = _verdict(
            state, outer, stopping, joint.proposal, ending if is_idle else "stuck", kinked, stepper.no_value
        )
        return replace(halt, accuracy=stopping.accuracy())


def _can_shrink_resolution(state: RunState, outer: Outer) -> bool:
    size = float(np.abs(state.anchor[: len(state.statement.free)]).max(initial=1.0))
    floor = float(state.models.floors[state.wiring.simulated].min())
    return (
        outer.resolution > max(settings.MIN_RESOLUTION * size, floor)
        and not state.with_reason("failures").any()
    )


def _verdict(
    state: RunState,
    outer: Outer,
    stopping: Stopping,
    proposal: Proposal,
    ending: Ending,
    kinked: Mask,
    no_value: str | None,
) -> Halt:
    if (
        walled := state.models.walled(
            proposal.solution.piece_weights, settings.MIN_WALL_MULTIPLIER * outer.cost_scale
        )
    ).any():
        return verdicts.at_failing_region(state.names(walled))
    if no_value and ending != "short":
        return verdicts.no_value(no_value)
    if kinked.any():
        return verdicts.not_stationary(state.names(kinked))
    here, best = state.candidate(), state.best
    if here and not best.violations.any():
        if here.violations.any() or here.objective > best.objective + stopping.accuracy():
            return verdicts.worse_than_earlier()
    elif here and here.violations.any():
        is_least = proposal.solved and not stopping.lowers_violation(proposal)
        return verdicts.infeasible() if is_least else verdicts.not_converged()
    if ending == "noise" and max(outer.resolution, state.models.floors.max()) < outer.tolerance:
        ending = "stuck"  # noise has ended the closer look, but cannot be why one was needed
    # A step that fails though it is far shorter than the tolerance, and than its radius, has met rounding.
    is_rounding = proposal.lengths.max() < min(
        settings.DOUBTFUL_RESOLUTION_SHRINK**2 * outer.tolerance, settings.SHORT_STEP_SHARE * outer.resolution
    )
    return state.verdict(outer.tolerance, settled=proposal.solved and (ending != "stuck" or is_rounding))


def _survey(state: RunState, joint: JointStep, radius: float) -> Steps[None]:
    models, wiring = state.models, state.wiring
    state.check(models.certified_radius > np.maximum(radius, models.floors))
    weights = -joint.merit.multiplier_estimate(state.coupling.slack) / wiring.row_unit
    smooth = np.flatnonzero(models.certified_radius).tolist()
    orders = {number: Survey(radius, weights[wiring.output_rows[number]]) for number in smooth}
    state.adopt((yield from state.exchange("joint", orders, radius)))


def _gate(state: RunState, outer: Outer, joint: JointStep, radius: float) -> Steps[bool]:
    """Returns whether the test (35) is met. Its residuals are divided by ρ, which frees them of units."""
    yield from outer.update(joint.proposal, joint.merit, gate=True)
    wiring, rho = state.wiring, 2.0 * state.coupling.penalty
    blocks, consensus, coupling = yield from state.sweep(radius, descend=False)
    weights = summed(wiring.row_entry, rho, wiring.size)[wiring.row_entry]
    residuals = blocks / rho, consensus[wiring.row_entry] / weights, coupling
    sizes = [float(np.abs(residual).max(initial=0.0)) for residual in residuals]
    yield from state.announce("sweep", sizes)
    return max(sizes) <= max(radius, outer.tolerance, float(state.models.floors.max()))
