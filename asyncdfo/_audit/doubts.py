"""Signs that an answer which has stood should get a closer look. None of them takes a call."""

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls
from asyncdfo._audit.gains import Gains
from asyncdfo._audit.measurements import Measurements
from asyncdfo._base.types import Array


def has_any(measured: Measurements, gains: Gains, lengthening: Array, refutations: int) -> bool:
    """`lengthening` has each variable's length over the search's: it has not looked as far as that."""
    if gains.kinked or any(block.is_rough or block.is_fit for block in gains.blocks):
        return False  # from near by, those show only kinks and roughness, and a fit's Jacobian has told all
    return (
        suggest_a_valley(gains, refutations)
        or lengthening.max() > settings.LENGTH_FACTOR
        or _has_long_differences(measured, gains)
    )


def suggest_a_valley(gains: Gains, refutations: int) -> bool:
    """A narrow, curved one keeps a search busy, and its calls fit no low-order model."""
    return has_been_hard(gains, refutations) or bool(misfitted(gains))


def has_been_hard(gains: Gains, refutations: int) -> bool:
    """Whether the run has needed so many calls that a closer look costs little beside them."""
    has_spares = gains.problem.statement.options.priority == "time"
    looks = min((_looks_paid_for(b, has_spares) for b in gains.blocks if b.continuous.size), default=0.0)
    return looks * (1 + refutations + (gains.leniency > 1.0)) >= settings.HARD_RUN_LOOKS


def _looks_paid_for(block: BlockCalls, has_spares: bool) -> float:
    """Spare calls come about n + 1 to a step, and those of earlier runs tell nothing of this one."""
    size = block.continuous.size
    calls = sum(not each.is_inherited for each in block.samples) / (size + 1 if has_spares else 1)
    return calls / (size * (min(size, settings.MAX_INPUTS_FOR_PAIRS) + 3) / 2 + 5)


def misfitted(gains: Gains) -> list[BlockCalls]:
    """The blocks whose calls contradict a smooth function, in a value with a fair share of the curvature."""
    found = gains.problem.derivatives
    bends = [
        np.abs(weights) * np.abs(each.hessians).max(axis=(1, 2), initial=0.0)
        for weights, each in zip(gains.problem.weights(), found, strict=False)
    ]
    least = 0.1 * max(own.max() for own in bends)
    return [
        block
        for block, each, own in zip(gains.blocks, found, bends, strict=True)
        if ((each.misfits > settings.MAX_MISFIT) & (own > least)).any()
    ]


def _has_long_differences(measured: Measurements, gains: Gains) -> bool:
    """Whether the objective bends so much over a difference that its slope rests on a guessed curvature.

    An input that acts k times as much as the others may have k times their length, and k² their curvature.
    """
    problem, most = gains.problem, settings.MAX_DIFFERENCE_BEND * gains.refuting()
    typical, slopes = problem.curvature(), problem.slope_sizes()[: problem.count]
    if not slopes.size:
        return False
    guessed = (
        settings.GUESSED_CURVATURE_SHARE * typical * (slopes / (np.median(slopes) + typical + 1e-300)) ** 2
    )
    curvatures = np.maximum(problem.curvatures()[: problem.count], guessed)
    for number, each in measured.differences.items():
        inputs = problem.stated.layout[number].inputs
        steps = each.steps[each.block.continuous] / problem.stated.scale[inputs]
        if (0.5 * curvatures[inputs] * steps**2 > most).any():
            return True
    return False
