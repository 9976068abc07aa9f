"""Algorithm 3 with the paper's constants and its schedule (57), and no joint step."""

import numpy as np

from asyncdfo._admm import settings, verdicts
from asyncdfo._admm.run_state import RunState, Steps
from asyncdfo._messages import UNCERTIFIED


def solve(state: RunState) -> Steps[verdicts.Halt]:
    """The outer loop: sweep to a tolerance that halves each time, test (53), then update λ and β by (22)."""
    coupling, options = state.coupling, state.options
    final = options.tolerance or settings.PUBLISHED_TOLERANCE
    slack_multiplier = coupling.slack_multiplier
    penalty = np.full(len(slack_multiplier), options.penalty or settings.PUBLISHED_FIRST_PENALTY)
    previous = least = np.inf
    least_at = 0
    while True:
        tolerance = max(settings.PUBLISHED_OUTER_BASE**-state.outer, final)
        state.set_tolerances(tolerance, final)
        yield from state.open_outer(slack_multiplier, penalty, settings.PUBLISHED_MAX_MULTIPLIER)
        yield from _inner_loop(state, tolerance)

        # The test (53): the inner test gives its first two lines, and this is the third.
        gap = coupling.gap(coupling.blocks, coupling.consensus)
        gap[np.abs(gap) <= state.row_tolerances(0.0)] = 0.0
        if tolerance <= final and np.linalg.norm(gap) <= final:
            return _verdict(state, final)
        slack = float(np.linalg.norm(coupling.slack))
        if slack < settings.OUTER_PROGRESS_SHARE * least:
            least, least_at = slack, state.outer
        elif state.outer - least_at > settings.MAX_OUTER_ITERATIONS_WITHOUT_PROGRESS:
            return verdicts.disagreeing()
        slack_multiplier = coupling.slack_multiplier + penalty * coupling.slack
        penalty = (
            settings.PUBLISHED_PENALTY_GROWTH * penalty
            if slack > settings.PUBLISHED_SLACK_DECAY * previous
            else penalty
        )
        previous = slack


def _verdict(state: RunState, tolerance: float) -> verdicts.Halt:
    """Once the paper's tests are met, by the reasons that the blocks gave at the last gate."""
    if (failing := state.with_reason("failures")).any():
        return verdicts.at_failing_region(state.names(failing))
    if (uncertified := state.with_reason(UNCERTIFIED)).any():
        return verdicts.not_stationary(state.names(uncertified))
    radius = max(report.radius for report in state.coupling.blocks.reports)
    if (
        noisy := state.with_reason("noise")
    ).any() and radius > settings.MAX_UNREPORTED_FLOOR_RATIO * tolerance:
        return verdicts.published_noise_floor(state.names(noisy), radius)
    return verdicts.published_converged(tolerance)


def _inner_loop(state: RunState, tolerance: float) -> Steps[None]:
    """Sweep until the test (35) is met."""
    radius, idle = tolerance, 0
    while idle < settings.MAX_SWEEPS_WITHOUT_CALL:
        calls = state.calls
        swept = yield from state.sweep(radius, descend=True)
        residuals = [float(np.linalg.norm(residual)) for residual in swept]
        state.set_prices(state.coupling.prices)
        yield from state.announce("sweep", residuals)
        if max(*residuals, radius) <= tolerance:
            return
        radius = max(residuals[0] ** settings.PUBLISHED_INNER_POWER, tolerance)
        idle = idle + 1 if state.calls == calls else 0
