"""Where outputs are coupled: a step that serves the constraints first, and the λ and β that judge it.

The step is taken under a charge so stiff that it is an SQP step. Where the radii keep the constraints out
of reach, it lowers their violation as far as it can, whatever the objective. The merit is then chosen so
that this step is predicted to lower it, as in the methods of Byrd and Omojokun and of Dennis and others.
"""

from dataclasses import dataclass

import numpy as np

from asyncdfo._admm.coupling import Charge, Coupling
from asyncdfo._admm.joint.proposal import JointProblem, Proposal
from asyncdfo._base.types import Array

STIFF = 1e4
"""The objective can push an output off its constraints by one radius over this."""
NEAR, NEAREST = 30.0, 0.02
"""Where slack must go, this many times that slack takes the radius's place, down to this share of it. Under
a stiffer charge a QP would lose sight of the objective."""
SHORTEST = 1e-3
"""A step counts as at least this share of the radius long."""
MODERATE = 1e2
"""A multiplier of more than this many times the forces at work means that its constraint is out of reach."""
TOLERATED = 0.3
"""An error in the outputs of this share of the step's length cancels its gain."""
FEASIBILITY_FIRST = 3.0
"""Where the objective must rise, the falling violation is made to count this many times as much."""
MOST = 1e3
"""β exceeds the stiff one by no more than this factor, however little slack a step removes."""


@dataclass(frozen=True, slots=True)
class Steered:
    proposal: Proposal
    stiff: Charge
    """What the step was taken under."""
    merit: Charge
    restoring: bool
    """Whether the constraints are out of the step's reach."""


def steer(
    problem: JointProblem,
    coupling: Coupling,
    shifts: Array,
    last: Charge,
    force: float,
    miss: float,
    least: float,
) -> Steered:
    """`force` is the most that the objective's slope can be within a radius. `last` judged the last step.

    `miss` is the largest slack that must go. A step that removes slack is made to gain `least`, or more.
    """
    is_output, own = coupling.wiring.row_is_output, coupling.charge
    if not is_output.any():
        return Steered(problem.best(problem.passes(own, shifts), own), own, own, restoring=False)

    def charge(multiplier: Array | float, penalty: float) -> Charge:
        return Charge(
            np.where(is_output, multiplier, own.multiplier), np.where(is_output, penalty, own.penalty)
        )

    force = max(force, float(np.abs(last.multiplier[is_output]).max()))
    before = coupling.gap(coupling.blocks, coupling.consensus) * is_output
    reach = float(np.clip(NEAR * miss or np.inf, NEAREST * problem.unit, problem.unit))
    stiff = charge(last.multiplier, STIFF * force / reach)
    tried = problem.passes(stiff, shifts)
    if not tried:
        return Steered(problem.best(tried, own), stiff, own, restoring=False)
    pull = np.where(is_output, tried[-1].pull, 0.0)
    restoring = bool(np.abs(pull).max() > MODERATE * force)
    multiplier = 0.0 * pull if restoring else pull

    step = problem.valued(tried[-1], Charge(charge(multiplier, 0.0).multiplier, 0.0 * own.penalty))
    drop = 0.5 * float(before @ before - step.forecast.slack @ step.forecast.slack)
    lengths = step.lengths[coupling.wiring.simulated]
    squares = max(float(lengths @ lengths), (SHORTEST * problem.unit) ** 2)
    penalty = max(2.0 * abs(step.gain) / (TOLERATED**2 * squares), force)
    if drop > 0:
        needed = max(-FEASIBILITY_FIRST * step.gain, least - step.gain) / drop
        penalty = max(penalty, min(needed, MOST * float(stiff.penalty[is_output][0])))
    merit = charge(multiplier, penalty)
    return Steered(problem.best(tried, merit), stiff, merit, restoring)
