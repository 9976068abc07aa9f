"""Where outputs are coupled: a step that serves the constraints first, and the λ and β that judge it.

The step is taken under a charge so stiff that it is an SQP step. The merit is then chosen so that this step
is predicted to lower it, as in the methods of Byrd and Omojokun and of Dennis and others. Where the
constraints are far out of the step's reach, it serves them alone, as in a restoration phase.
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
FAR = 0.5
"""The constraints are far out of reach if a step leaves this share of the violation."""
DAMPING, STIFFER = 10.0, 100.0
"""The objective can move a restoring step by one radius over the first. The step's charge is stiffer by the
second, so that this damping does not keep it from the constraints."""
TOLERATED = 0.3
"""An error in the outputs of this share of the step's length cancels its gain."""
FEASIBILITY_FIRST = 3.0
"""Where the objective must rise, the falling violation is made to count this many times as much."""
DROWNED = 4.0
"""A row is charged less once this many times its noise exceeds the slack that must go, lest it drown that."""
MOST = 1e3
"""β exceeds the stiff one by no more than this factor, however little slack a step removes."""


@dataclass(frozen=True, slots=True)
class Steered:
    proposal: Proposal
    stiff: Charge
    """What the step was taken under."""
    merit: Charge
    shifts: Array
    """For the next step to start from."""
    restoring: bool = False
    """Whether the step serves the constraints alone."""


@dataclass(frozen=True, slots=True)
class Stakes:
    force: float
    """The most that the objective's slope can be within a radius."""
    is_feasible: bool
    miss: float
    """The largest slack that must go."""
    least_gain: float
    """A step that removes slack is made to gain this much, so that it is seen to gain."""
    noise: Array
    """By row."""


def steer(problem: JointProblem, coupling: Coupling, shifts: Array, last: Charge, stakes: Stakes) -> Steered:
    """`last` has judged the last step."""
    is_output, own = coupling.wiring.row_is_output, coupling.charge
    if not is_output.any():
        step = problem.best(problem.passes(own, shifts), own)
        return Steered(step, own, own, step.shifts)

    def charge(multiplier: Array | float, penalty: Array | float) -> Charge:
        return Charge(
            np.where(is_output, multiplier, own.multiplier), np.where(is_output, penalty, own.penalty)
        )

    force, miss = max(stakes.force, float(np.abs(last.multiplier[is_output]).max())), stakes.miss or np.inf
    before = coupling.gap(coupling.blocks, coupling.consensus) * is_output
    reach = float(np.clip(NEAR * miss, NEAREST * problem.unit, problem.unit))
    stiff = charge(last.multiplier, STIFF * force / reach)
    tried = problem.passes(stiff, shifts)
    if not tried:
        return Steered(problem.best(tried, own), stiff, own, 0.0 * shifts)
    pull = np.where(is_output, tried[-1].pull, 0.0)
    is_out_of_reach = bool(np.abs(pull).max() > MODERATE * force)
    is_far = np.linalg.norm(tried[-1].forecast.slack) > FAR * np.linalg.norm(before)
    if is_out_of_reach and is_far and not stakes.is_feasible:
        problem.damp(DAMPING * force / problem.unit)
        stiff = charge(0.0, STIFFER * STIFF * force / reach)
        step = problem.best(problem.passes(stiff, 0.0 * shifts) or tried, stiff)
        return Steered(step, stiff, stiff, 0.0 * shifts, restoring=True)

    multiplier = 0.0 * pull if is_out_of_reach else pull
    step = problem.valued(tried[-1], Charge(charge(multiplier, 0.0).multiplier, 0.0 * own.penalty))
    weights = 1.0 / (1.0 + (DROWNED * stakes.noise / miss) ** 2)
    drop = 0.5 * float(weights @ (before**2 - step.forecast.slack**2))
    lengths = step.lengths[coupling.wiring.simulated]
    squares = max(float(lengths @ lengths), (SHORTEST * problem.unit) ** 2)
    penalty = max(2.0 * abs(step.gain) / (TOLERATED**2 * squares), force)
    if drop > 0:
        needed = max(-FEASIBILITY_FIRST * step.gain, stakes.least_gain - step.gain) / drop
        penalty = max(penalty, min(needed, MOST * float(stiff.penalty[is_output][0])))
    merit = charge(multiplier, penalty * weights)
    step = problem.best(tried, merit)
    return Steered(step, stiff, merit, step.shifts * (not is_out_of_reach))
