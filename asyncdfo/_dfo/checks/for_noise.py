"""The calls that tell whether a smooth block has more noise than is known, and how much."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.checks.scatter import PLACES, noise_along
from asyncdfo._dfo.models.surrogate import HIGHEST_FLOOR, Surrogate
from asyncdfo._dfo.samples import Sample, Samples
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._messages import Asking

RAY = 2e-5
"""In scales. A ripple as wide as a thousandth of one is a mere parabola over this length."""
IMPLAUSIBLE = 5.0
"""A sample next to the centre raises a suspicion if it misses its prediction by this many deviations."""
LENGTHEN = 10.0


def unknown_noise(samples: Samples, surrogate: Surrogate, probe: Sample, radius: float) -> Asking[Array]:
    """Each value's noise, or zero. `probe` is a sample so near the centre that `surrogate` should predict it.

    It costs no call if the prediction holds.
    """
    centre = surrogate.around.centre
    way = probe.point - centre.point
    missed = np.abs(probe.values - centre.values - surrogate.changes(way))
    known = IMPLAUSIBLE * surrogate.error
    # The slope may be off by as much as it changes over the radius, or as the nearest samples differ.
    around = surrogate.around
    distances = np.linalg.norm(around.offsets, axis=1)
    near = np.argsort(distances)[: len(way) + 1]
    secants = (np.abs(around.changes[near]) / distances[near, None]).mean(axis=0)
    smooth = (np.abs(surrogate.model.hessian).max(axis=(1, 2)) * radius + secants) * length(way)
    suspect = missed > np.maximum(known + smooth, IMPLAUSIBLE * surrogate.doubts(way))
    unmoved = (probe.values == centre.values) & (missed > known)
    if not (suspect | unmoved).any():
        return np.zeros(len(missed))
    while (unmoved := unmoved & (probe.values == centre.values)).any() and length(
        way
    ) < HIGHEST_FLOOR / LENGTHEN:
        # The value may be rounded too coarsely to show anything over this length.
        if (
            farther := (yield from samples.run_one(centre.point + LENGTHEN * way))
        ) is None or farther is probe:
            break
        probe, way = farther, farther.point - centre.point
    ray = yield from samples.run([centre.point + place * way for place in PLACES[1:]])
    found = list({id(sample): sample for sample in (centre, probe, *ray) if sample is not None}.values())
    offsets = np.array([sample.point for sample in found]) - centre.point
    places = offsets @ way / (way @ way)
    # A deck that rounds its inputs moves points off the ray.
    aside = (offsets - places[:, None] * way) @ surrogate.model.gradient.T if samples.rounding else 0.0
    noise = noise_along(places, np.array([sample.values for sample in found]) - centre.values - aside)
    return np.where(noise > 2.0 * surrogate.error, noise, 0.0)
