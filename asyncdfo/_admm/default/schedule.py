"""The default schedule: joint steps while they pay, a gated sweep at each resolution, and a last look."""

from dataclasses import replace

import numpy as np

from asyncdfo._admm import verdicts
from asyncdfo._admm.default.joint_steps import Ending, Stepper
from asyncdfo._admm.default.outer import Outer
from asyncdfo._admm.default.stopping import SHORT, Stopping
from asyncdfo._admm.joint.proposal import Proposal
from asyncdfo._admm.joint.steering import Steered
from asyncdfo._admm.outcome import Candidate
from asyncdfo._admm.qp.symmetric import summed
from asyncdfo._admm.run_state import Progress, Steps
from asyncdfo._admm.start import Starter
from asyncdfo._admm.verdicts import Halt
from asyncdfo._base.types import Mask
from asyncdfo._messages import Survey

LENIENT = 10.0
"""A gate before the last asks for this many times the radius that the samples certify as they are."""
LOOKS, WORTH_A_LOOK = 15, 10.0
"""The last gate is tried this many times, not counting those between which this many trifles were gained."""
CLOSER, FINEST = 0.03, 1e-11
"""A point in doubt is looked at on ever shorter lengths, down to where rounding takes over."""
KINK_LOOKS = 2
"""What still looks like a kink after so many closer looks is one."""
RESTARTS, WORTH_A_RESTART = 8, 0.003
"""A search in doubt starts again, as long as the last start gained this share of all that has been gained."""
SMALLER = 0.7
"""Each restart has a radius this many times the last, so that it does not repeat it. A second try of the
first start has one that much wider."""
WALL_FORCE = 1e-4
"""A failing region holds the step back if it takes this share of a typical slope to do so."""


def solve(progress: Progress, starter: Starter) -> Steps[Halt]:
    """From outside the limits, the first long steps choose the valley. A doubtful one gets a second try."""
    first, scale, radius = progress.best, progress.form.scale, starter.radius
    halt = yield from _persist(progress, starter, radius)
    if not (halt.in_doubt and first.violations.any()):
        return halt
    before, count = progress.best, len(progress.statement.free)
    start = first.point[:count] * (scale[:count] / progress.form.scale[:count])
    yield from starter.afresh(progress, start, radius / SMALLER)
    other = yield from _persist(progress, starter, radius / SMALLER)
    return other if before.violations.any() or _has_gained(first, before, progress.best) else halt


def _persist(progress: Progress, starter: Starter, radius: float) -> Steps[Halt]:
    """A search that ends in doubt starts again, with new models: from afar, kinks and ripples do not show."""
    first = progress.best
    halt = yield from _search(progress, starter, radius)
    for _ in range(RESTARTS):
        if not halt.in_doubt:
            break
        before, radius = progress.best, SMALLER * radius
        yield from starter.afresh(progress, before.point, radius)
        before = progress.best if before.violations.any() else before  # its misses, in the new scales
        halt = yield from _search(progress, starter, radius)
        if not _has_gained(first, before, progress.best):
            break
    return halt


def _has_gained(first: Candidate, before: Candidate, now: Candidate) -> bool:
    if before.violations.any():
        return bool(now.violations.sum() < (1.0 - WORTH_A_RESTART) * before.violations.sum())
    return before.objective - now.objective > WORTH_A_RESTART * abs(first.objective - now.objective)


def _search(progress: Progress, starter: Starter, radius: float) -> Steps[Halt]:
    outer = Outer(progress, radius, starter.tolerance())
    stopping = Stopping(progress, outer)
    stepper = Stepper(progress, starter, outer, stopping)
    yield from outer.begin()
    looks, kink_looks, mark = 0, 0, np.inf
    while True:
        steered, ending = yield from stepper.run()
        if not outer.is_last:
            certified = LENIENT * float(progress.models.surveyed.max())
            # A sweep turns slack into multipliers, which would grow without bound under the steps' β.
            if ending != "stuck" and certified <= LENIENT * radius and not outer.misses().any():
                yield from _gate(progress, outer, steered, max(outer.resolution, certified))
            outer.tighten()
            continue

        gained = progress.best.objective < mark - WORTH_A_LOOK * stopping.trifle
        looks, mark = (0, progress.best.objective) if gained else (looks + 1, mark)
        # Calls change the models, so after any the joint step gets another look.
        calls = progress.calls
        yield from _survey(progress, steered, outer.resolution)
        if progress.calls > calls and looks < LOOKS:
            stepper.widen()
            continue
        kinked = progress.with_reason("misfit")
        # Far from the limits no multiplier exists, and in a sweep the blocks would follow the objective away.
        met = steered.restoring or (yield from _gate(progress, outer, steered, outer.resolution))
        is_idle = met and progress.calls == calls
        if not is_idle and looks < LOOKS:
            continue
        kinked |= progress.with_reason("misfit")
        kink_looks += bool(kinked.any())
        is_unclear = kinked.any() or ending == "stuck" or (stopping.is_coarse() and not steered.restoring)
        if is_unclear and kink_looks <= KINK_LOOKS and _can_look_closer(progress, outer):
            outer.resolve(CLOSER * outer.resolution)
            continue
        halt = _verdict(progress, outer, stopping, steered.proposal, ending if is_idle else "stuck", kinked)
        return replace(halt, accuracy=stopping.accuracy())


def _can_look_closer(progress: Progress, outer: Outer) -> bool:
    size = float(np.abs(progress.anchor[: len(progress.statement.free)]).max(initial=1.0))
    floor = float(progress.models.floors[progress.wiring.simulated].min())
    return outer.resolution > max(FINEST * size, floor) and not progress.with_reason("failures").any()


def _verdict(
    progress: Progress, outer: Outer, stopping: Stopping, proposal: Proposal, ending: Ending, kinked: Mask
) -> Halt:
    if (walled := progress.models.walled(proposal.solution.piece_weights, WALL_FORCE * outer.unit)).any():
        return verdicts.hemmed_in(progress.names(walled))
    if progress.no_value and ending != "short":
        return verdicts.no_value(progress.no_value)
    if kinked.any():
        return verdicts.not_stationary(progress.names(kinked))
    here, best = progress.candidate(), progress.best
    if here and not best.violations.any():
        if here.violations.any() or here.objective > best.objective + stopping.accuracy():
            return verdicts.strayed()
    elif here and here.violations.any():
        is_least = proposal.solved and not stopping.lowers_violation(proposal)
        return verdicts.infeasible() if is_least else verdicts.unsettled()
    if ending == "noise" and max(outer.resolution, progress.models.floors.max()) < outer.tolerance:
        ending = "stuck"  # noise has ended the closer look, but cannot be why one was needed
    # A step that fails though it is far shorter than the tolerance, and than its radius, has met rounding.
    is_rounding = proposal.lengths.max() < min(CLOSER**2 * outer.tolerance, SHORT * outer.resolution)
    return progress.verdict(outer.tolerance, settled=proposal.solved and (ending != "stuck" or is_rounding))


def _survey(progress: Progress, steered: Steered, radius: float) -> Steps[None]:
    models, wiring = progress.models, progress.wiring
    progress.check(models.surveyed > np.maximum(radius, models.floors))
    weights = -steered.merit.pull(progress.coupling.slack) / wiring.row_unit
    smooth = np.flatnonzero(models.surveyed).tolist()
    orders = {number: Survey(radius, weights[wiring.output_rows[number]]) for number in smooth}
    progress.adopt((yield from progress.exchange("joint", orders, radius)))


def _gate(progress: Progress, outer: Outer, steered: Steered, radius: float) -> Steps[bool]:
    """Returns whether the test (35) is met. Its residuals are divided by ρ, which frees them of units."""
    yield from outer.update(steered.proposal, steered.merit, gate=True)
    wiring, rho = progress.wiring, 2.0 * progress.coupling.penalty
    progress.tolerances["radius"] = radius
    blocks, consensus, coupling = yield from progress.sweep(radius, descend=False)
    weights = summed(wiring.row_entry, rho, wiring.size)[wiring.row_entry]
    residuals = {
        "blocks": blocks / rho,
        "consensus": consensus[wiring.row_entry] / weights,
        "coupling": coupling,
    }
    sizes = {name: float(np.abs(residual).max(initial=0.0)) for name, residual in residuals.items()}
    progress.residuals.update(sizes)
    yield from progress.announce("sweep")
    return max(sizes.values()) <= max(radius, outer.tolerance, float(progress.models.floors.max()))
