"""The default schedule: joint steps while they pay, and a gated sweep before each finer resolution."""

import numpy as np

from asyncdfo._admm import settings, verdicts
from asyncdfo._admm.default.joint_steps import Ending, Stepper
from asyncdfo._admm.default.outer import Outer
from asyncdfo._admm.default.stopping import Stopping
from asyncdfo._admm.joint.merit import JointStep
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.qp.symmetric import summed
from asyncdfo._admm.run_state import RunState, Steps
from asyncdfo._admm.start import Starter
from asyncdfo._admm.verdicts import Halt
from asyncdfo.result import Status


def solve(state: RunState, starter: Starter, stepper_type: type[Stepper] = Stepper) -> Steps[Halt]:
    """Returns what the search claims of its last point. The audit decides whether that is so."""
    outer = Outer(state, starter.radius, starter.tolerance())
    stopping = Stopping(state, outer)
    stepper = stepper_type(state, starter, outer, stopping)
    yield from outer.begin()
    while True:
        joint, ending = yield from stepper.run()
        certified = settings.EARLY_GATE_RADIUS_RATIO * float(state.models.certified_radius.max())
        if ending == "enough" or outer.is_last:
            return _claim(state, outer, stopping, joint.proposal, ending, stepper.no_value)
        # A sweep turns slack into multipliers, which would grow without bound under the steps' β.
        is_near = certified <= settings.EARLY_GATE_RADIUS_RATIO * starter.radius
        if ending != "stuck" and is_near and not outer.violations().any():
            yield from _gate(state, outer, joint, max(outer.resolution, certified))
        outer.tighten()


def _claim(
    state: RunState,
    outer: Outer,
    stopping: Stopping,
    proposal: Proposal,
    ending: Ending,
    no_value: str | None,
) -> Halt:
    least = settings.MIN_WALL_MULTIPLIER * outer.cost_scale
    if (walled := state.models.walled(proposal.solution.piece_weights, least)).any():
        return verdicts.at_failing_region(state.names(walled))
    if no_value and ending != "short":
        return verdicts.no_value(no_value)
    here, best = state.candidate(), state.best
    if here and not best.violations.any():
        if here.violations.any() or here.objective > best.objective + stopping.resolution_of_objective():
            return verdicts.not_converged()
    elif here and here.violations.any():
        return verdicts.infeasible()
    return Halt(Status.CONVERGED, verdicts.SEARCH_ENDED, stopping.resolution_of_objective())


def _gate(state: RunState, outer: Outer, joint: JointStep, radius: float) -> Steps[None]:
    """One sweep. The residuals of (35) are divided by ρ, which frees them of units."""
    yield from outer.update(joint.proposal, joint.merit, gate=True)
    wiring, rho = state.wiring, 2.0 * state.coupling.penalty
    blocks, consensus, coupling = yield from state.sweep(radius, descend=False)
    weights = summed(wiring.row_entry, rho, wiring.size)[wiring.row_entry]
    residuals = blocks / rho, consensus[wiring.row_entry] / weights, coupling
    sizes = [float(np.abs(residual).max(initial=0.0)) for residual in residuals]
    yield from state.announce("sweep", sizes)
