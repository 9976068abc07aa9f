"""Algorithm 3 with the paper's constants and its schedule (57), and no joint step."""

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.run_state import Progress, Steps

TOLERANCE = 1e-5
FIRST_PENALTY = 20.0
SLACK_DECAY = 0.75  # ω
PENALTY_GROWTH = 1.005  # γ
OUTER_BASE = 2.0  # a₁ and a₂
INNER_POWER = 1.5  # a₄
# The paper leaves these open.
MULTIPLIER_LIMIT = 1e12
IDLE_SWEEPS = 2000
IDLE_OUTER_ITERATIONS = 300
LESS = 0.99  # of the least slack so far, for an outer iteration not to be idle


def solve(progress: Progress) -> Steps[verdicts.Halt]:
    coupling, options = progress.coupling, progress.options
    final = options.tolerance or TOLERANCE
    progress.multiplier_limit = MULTIPLIER_LIMIT
    slack_multiplier = coupling.slack_multiplier
    penalty = np.full(len(slack_multiplier), options.penalty or FIRST_PENALTY)
    previous = least = np.inf
    least_at = 0
    while True:
        tolerance = max(OUTER_BASE**-progress.outer, final)
        progress.tolerances = dict.fromkeys(progress.tolerances, tolerance) | {"slack": final}
        yield from progress.open_outer(slack_multiplier, penalty)
        yield from _inner_loop(progress, tolerance)

        # The test (53): the inner test gives its first two lines, and this is the third.
        gap = coupling.gap(coupling.blocks, coupling.consensus)
        gap[np.abs(gap) <= progress.allowance(0.0)] = 0.0
        if tolerance <= final and np.linalg.norm(gap) <= final:
            return progress.verdict(final)
        slack = float(np.linalg.norm(coupling.slack))
        if slack < LESS * least:
            least, least_at = slack, progress.outer
        elif progress.outer - least_at > IDLE_OUTER_ITERATIONS:
            return verdicts.disagreeing()
        slack_multiplier = coupling.slack_multiplier + penalty * coupling.slack
        penalty = PENALTY_GROWTH * penalty if slack > SLACK_DECAY * previous else penalty
        previous = slack


def _inner_loop(progress: Progress, tolerance: float) -> Steps[None]:
    """Sweep until the test (35) is met."""
    radius, idle = tolerance, 0
    while idle < IDLE_SWEEPS:
        calls = progress.calls
        progress.tolerances["radius"] = radius
        swept = yield from progress.sweep(radius, descend=True)
        residuals = [float(np.linalg.norm(residual)) for residual in swept]
        progress.residuals.update(zip(("blocks", "consensus", "coupling"), residuals, strict=True))
        progress.prices = progress.coupling.prices
        yield from progress.announce("sweep")
        if max(*residuals, radius) <= tolerance:
            return
        radius = max(residuals[0] ** INNER_POWER, tolerance)
        idle = idle + 1 if progress.calls == calls else 0
