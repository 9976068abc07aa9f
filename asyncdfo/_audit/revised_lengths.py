"""Lengths that the measured slopes show to be far off. This takes no call."""

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.gains import Gains
from asyncdfo._audit.measurements import Measurements
from asyncdfo._audit.program import Step
from asyncdfo._base.types import Array, Indices


def huge_factors(measured: Measurements, gains: Gains, lengths: Array) -> Array:
    """A length over which a cost's slope dwarfs the objective spoils differences.

    One wild value spoils every fitted slope, and tells nothing of far shorter steps than its own.
    """
    problem, factors = gains.problem, np.ones(lengths.size)
    size = gains.size() + settings.MIN_GAIN
    # What a bad start has let the run gain is no measure for a single difference.
    all_slopes = np.abs(np.concatenate([each.gradients[0] for each in problem.derivatives]))
    usual = float(np.median(all_slopes[all_slopes > 0])) if all_slopes.any() else size
    is_near_zero = abs(problem.objective) < settings.MIN_OBJECTIVE_SHARE * size
    nearby = size if is_near_zero else min(size, max(abs(problem.objective), problem.curvature(), usual))
    for each in measured.differences.values() if problem.is_feasible else ():
        block = each.block
        fitted = dict(zip(block.continuous, problem.derivatives[block.number].gradients[0], strict=True))
        for axis, sample in each.forward.items():
            step = np.abs((sample.x - each.base.x) / lengths[block.entries]).max()
            slope = min(abs(fitted[axis]), abs(sample.values[0] - each.base.values[0]) / step)
            is_wild = step > settings.MIN_CURVATURE_DISTANCE and slope * step > nearby
            if is_wild or slope > settings.MAX_SLOPE_RATIO * size:
                fair = nearby if is_wild else size
                wanted = max(fair / settings.LONG_STEP / slope, step / settings.LENGTH_FACTOR)
                factors[block.entries[axis]] = min(factors[block.entries[axis]], wanted)
    return factors


def of_steady_helpers(step: Step, floor: float, gains: Gains, lengths: Array) -> tuple[Indices, Array]:
    """The variables that lower the misses steadily but too little, as through a formula, and longer lengths.

    With no curvature proved, the floor alone has kept their step short.
    """
    problem, linear = gains.problem, gains.problem.statement
    rates = floor * np.abs(step.point[:-1] - problem.base)[: problem.count]
    least = np.maximum(problem.curvatures()[: problem.count], max(problem.noise(), 1e-15))
    is_steady = rates > np.maximum(10.0 * least, 0.01 * rates.max(initial=0.0))
    factors = np.clip(100.0 * gains.tolerable() / rates[is_steady], settings.LENGTH_FACTOR, 1e4)
    entries = linear.free[is_steady]
    widths = (linear.upper - linear.lower)[entries]
    return entries, np.minimum(factors * lengths[entries], 2.0 * widths)
