"""The default schedule: joint steps while they pay, and a gated sweep to certify each resolution."""

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.joint_steps import Stepper
from asyncdfo._admm.outer import Outer
from asyncdfo._admm.qp.symmetric import summed
from asyncdfo._admm.run_state import Progress, Steps

# At the last resolution, the stopping tests get this many gates that make no call, and this many in all.
IDLE_GATES, GATES = 10, 50


def solve(progress: Progress, radius: float, tolerance: float) -> Steps[verdicts.Halt]:
    outer = Outer(progress, radius, tolerance)
    stepper = Stepper(progress, outer)
    yield from outer.begin()
    gates = idle_gates = 0
    while True:
        proposal = yield from stepper.run()
        yield from outer.update(proposal, early=False)
        calls = progress.calls
        inner_test_met = yield from _sweep(progress, outer.resolution)
        if not outer.is_last:
            outer.tighten(float(proposal.lengths.max()))
            continue
        # A gate that made calls has changed the models, so the joint step gets another look.
        idle = progress.calls == calls
        gates, idle_gates = gates + 1, idle_gates + idle
        if (idle and inner_test_met and outer.excess() <= 1.0) or idle_gates > IDLE_GATES or gates > GATES:
            return _verdict(progress, outer, proposal, settled=idle and inner_test_met and proposal.solved)


def _sweep(progress: Progress, resolution: float) -> Steps[bool]:
    """Returns whether the test (35) is met. Its residuals are divided by ρ, which frees them of units."""
    wiring, rho = progress.wiring, 2.0 * progress.coupling.penalty
    blocks, consensus, coupling = yield from progress.sweep(resolution)
    weights = summed(wiring.row_entry, rho, wiring.size)[wiring.row_entry]
    residuals = {
        "blocks": blocks / rho,
        "consensus": consensus[wiring.row_entry] / weights,
        "coupling": coupling,
    }
    sizes = {name: float(np.abs(residual).max(initial=0.0)) for name, residual in residuals.items()}
    progress.residuals.update(sizes)
    yield from progress.announce("sweep")
    return max(sizes.values()) <= max(resolution, float(progress.models.floors.max()))


def _verdict(progress: Progress, outer: Outer, proposal: Proposal, *, settled: bool) -> verdicts.Halt:
    models = progress.models
    if (walled := models.walled(proposal.solution.piece_weights, 1e-4 * outer.unit)).any():
        return verdicts.hemmed_in(progress.names(walled))
    # At a kink, a quadratic model's curvature grows as the radius shrinks, until no step seems to help.
    curvature = np.where(models.kink_slopes() > 0, 0.0, models.sizes()[1])
    kinked = curvature > max(1e3, 1e-2 / outer.tolerance) * np.maximum(outer.first_sizes, outer.unit)
    if kinked.any():
        return verdicts.not_stationary(progress.names(kinked))
    return progress.verdict(outer.tolerance, settled=settled)
