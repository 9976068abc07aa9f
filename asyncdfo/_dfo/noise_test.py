"""The calls that tell whether a smooth block has more noise than is known, and how much."""

import numpy as np

from asyncdfo._base.types import Array, Mask
from asyncdfo._dfo import settings
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._messages import Asking
from asyncdfo._noise.scatter import NOISE_RAY_PLACES, noise_along


def unknown_noise(samples: SampleSet, surrogate: Surrogate, probe: Sample, ray: float) -> Asking[Array]:
    """The standard deviation of each value's noise, or zero if it has no more than is known.

    1. `probe` lies so near the centre that the model should predict it. If it does, no call is made.
    2. One more call, farther along the same ray, tells a wrong slope from noise: the error of a wrong slope
       grows in proportion to the distance.
    3. Otherwise five calls on the ray go to `scatter.noise_along`.
    """
    centre = surrogate.geometry.centre
    way = probe.point - centre.point
    suspect, unmoved = _suspects(surrogate, probe)
    if not (suspect | unmoved).any():
        return np.zeros(len(suspect))
    way *= max(ray / length(way), 2.0)
    while (end := (yield from samples.run_one(centre.point + way))) is not None:
        # A value may be rounded too coarsely to show anything over this length.
        unmoved &= end.values == centre.values
        if not unmoved.any() or settings.NOISE_RAY_GROWTH * length(way) > settings.MAX_NOISE_FLOOR:
            break
        way *= settings.NOISE_RAY_GROWTH
    if end is not None and _is_smooth(surrogate, probe, end)[suspect | unmoved].all():
        return np.zeros(len(suspect))
    on_ray = yield from samples.run([centre.point + place * way for place in NOISE_RAY_PLACES])
    found = list({id(sample): sample for sample in (centre, *on_ray) if sample is not None}.values())
    offsets = np.array([sample.point for sample in found]) - centre.point
    places = offsets @ way / (way @ way)
    # A bound, or a deck that rounds its inputs, moves points off the ray.
    aside = (offsets - places[:, None] * way) @ surrogate.model.gradient.T
    changes = np.array([sample.values for sample in found]) - centre.values
    noise = noise_along(places, changes - aside * (np.abs(aside) > surrogate.error))
    return np.where(noise > 2.0 * surrogate.error, noise, 0.0)


def _is_smooth(surrogate: Surrogate, probe: Sample, end: Sample) -> Mask:
    """The values whose prediction error is proportional to the distance, or that never change."""
    centre = surrogate.geometry.centre
    share = length(probe.point - centre.point) / (length(end.point - centre.point) or np.inf)
    near, far = surrogate.missed(probe), surrogate.missed(end)
    in_step = (
        np.abs(near - share * far) <= settings.SLOPE_ERROR_TOLERANCE * np.abs(near) + 2.0 * surrogate.error
    )
    return np.asarray(np.where(end.values == centre.values, probe.values == centre.values, in_step))


def _suspects(surrogate: Surrogate, probe: Sample) -> tuple[Mask, Mask]:
    """The values that are too far from their prediction, and those that should have moved but have not."""
    geometry = surrogate.geometry
    way = probe.point - geometry.centre.point
    missed = np.abs(surrogate.missed(probe))
    # The slope may be off by as much as the nearest samples are off its plane, or by all of it at first.
    distances = np.linalg.norm(geometry.offsets, axis=1)
    near = np.argsort(distances)[: len(way) + 1]
    plane = geometry.offsets[near] @ surrogate.model.gradient.T * (len(distances) > 2 * len(way))
    smooth = (np.abs(geometry.changes[near] - plane) / distances[near, None]).mean(axis=0) * length(way)
    known = settings.NOISE_SUSPICION_DEVIATIONS * surrogate.error
    suspect = missed > known + settings.NOISE_SUSPICION_DEVIATIONS * np.maximum(
        smooth, surrogate.prediction_errors(way)
    )
    return suspect, (probe.values == geometry.centre.values) & (missed > known)
