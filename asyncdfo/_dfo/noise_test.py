"""The calls that tell whether roughness has spoilt a step: noise, kinks or jumps at its own length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import EPSILON, Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._messages import Asking, Roughness
from asyncdfo._noise.scatter import NOISE_RAY_PLACES, ROUGH_RAY_PLACES, noise_along, roughness_along, scatter


class Test(NamedTuple):
    least: float
    """A parabola fits if it leaves no more than this share of what the step has missed its prediction by."""
    most: float
    """Of the upper quartile of the samples' changes. More roughness must show on a very short ray too."""


AFTER_FAILED_STEPS = Test(settings.MIN_ROUGH_ERROR_SHARE, settings.MAX_ROUGHNESS_SHARE)
CLOSELY = Test(settings.MIN_CLOSE_ERROR_SHARE, settings.MAX_ROUGHNESS_SHARE)
FOR_SCATTER_ONLY = Test(settings.MIN_ROUGH_ERROR_SHARE, 0.0)
"""A block's own loop must pass the gate, so it resolves every ripple that it can."""


def unexplained(surrogate: Surrogate, trial: Sample) -> Array:
    """How far each value is from its prediction before the step, if known noise is not the cause."""
    missed = np.abs(surrogate.missed(trial))
    return np.asarray(missed * (missed > settings.NOISE_SUSPICION_DEVIATIONS * surrogate.error))


def is_wild(surrogate: Surrogate, trial: Sample, weights: Array) -> bool:
    """Whether a short step has missed by about as much as it could have changed a value that counts."""
    distance, model = length(trial.point - surrogate.geometry.centre.point), surrogate.model
    slopes = np.linalg.norm(model.gradient, axis=1) + 0.1 * np.abs(model.hessian).max(axis=(1, 2))
    is_off = unexplained(surrogate, trial) > settings.MIN_WILD_MISS_SHARE * slopes * distance
    return bool(distance < settings.MAX_WILD_STEP and is_off[weights != 0].any())


def roughness(
    samples: SampleSet, surrogate: Surrogate, trial: Sample, test: Test
) -> Asking[Roughness | None]:
    """Two calls on the step show whether a parabola fits. Unless it does, three more tell why not.

    The levels are all zero where the step has crossed some large feature instead.
    """
    centre, missed = surrogate.geometry.centre, unexplained(surrogate, trial)
    way = trial.point - centre.point
    shortest = settings.MIN_NOISE_RAY_ROUNDINGS * samples.input_precision(centre.point)
    way *= max(1.0, shortest / length(way))
    # A value may be rounded too coarsely to show anything over this length.
    while (end := (yield from samples.run_one(centre.point + way))) is not None:
        is_unmoved = (end.values == centre.values) & (missed > 0)
        if not is_unmoved.any() or settings.NOISE_RAY_GROWTH * length(way) > settings.MAX_NOISE_FLOOR:
            break
        way *= settings.NOISE_RAY_GROWTH
        shortest = length(way)
    known = 2.0 * surrogate.error + settings.MIN_NOISE_ULPS * EPSILON * np.abs(centre.values)
    least = np.maximum(test.least * missed, known)
    places, changes = yield from _on_ray(samples, surrogate, way, ROUGH_RAY_PLACES[:3])
    if len(places) == 4 and (scatter(places, changes, 2) <= least)[missed > 0].all():
        return None
    levels = roughness_along(*(yield from _on_ray(samples, surrogate, way, ROUGH_RAY_PLACES)))
    if not (levels := levels * (levels > known)).any():
        return None
    spreads = np.quantile(np.abs(samples.values - centre.values), 0.75, axis=0)
    if (levels > test.most * spreads).any():
        # That may be a narrow peak or a cliff, which a shorter step resolves. Scatter shows on any ray.
        short = way * min(1.0, max(settings.NOISE_RAY_LENGTH, shortest) / length(way))
        levels = noise_along(*(yield from _on_ray(samples, surrogate, short, NOISE_RAY_PLACES)))
        levels *= levels > known
    model = surrogate.model
    sizes = np.linalg.norm(model.gradient, axis=1) + np.abs(model.hessian).max(axis=(1, 2))
    slopes = np.minimum(sizes, np.abs(samples.values - centre.values).max(axis=0))
    return Roughness(levels, length(way), float((levels / (slopes + 1e-300)).max()))


def _on_ray(
    samples: SampleSet, surrogate: Surrogate, way: Array, shares: Sequence[float]
) -> Asking[tuple[Array, Array]]:
    """The places and the changes of the centre, and of calls at these shares of the way."""
    centre = surrogate.geometry.centre
    on_ray = yield from samples.run([centre.point + place * way for place in shares])
    found = list({id(sample): sample for sample in (centre, *on_ray) if sample is not None}.values())
    offsets = np.array([sample.point for sample in found]) - centre.point
    places = offsets @ way / (way @ way)
    # A bound, or a deck that rounds its inputs, moves points off the ray.
    aside = (offsets - places[:, None] * way) @ surrogate.model.gradient.T
    changes = np.array([sample.values for sample in found]) - centre.values
    return places, changes - aside * (np.abs(aside) > surrogate.error)
