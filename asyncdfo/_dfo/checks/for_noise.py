"""The calls that tell whether a smooth block has more noise than is known, and how much."""

import numpy as np

from asyncdfo._base.types import Array, Mask
from asyncdfo._dfo.checks.scatter import PLACES, noise_along
from asyncdfo._dfo.models.surrogate import HIGHEST_FLOOR, Surrogate
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._messages import Asking

PROBE, RAY = 1e-6, 2e-5
"""In scales. A ripple as wide as a thousandth of one is a mere parabola over the length of a ray."""
IMPLAUSIBLE = 5.0
"""A sample next to the centre raises a suspicion if it misses its prediction by this many deviations."""
IN_STEP = 0.03
"""A miss is an error of the slope if a farther sample foretells it to this share. Noise seldom does that."""
LENGTHEN = 10.0
"""A ray along which a value does not change is made this much longer."""


def unknown_noise(samples: SampleSet, surrogate: Surrogate, probe: Sample, ray: float) -> Asking[Array]:
    """Each value's noise, or zero. `probe` is a sample so near the centre that `surrogate` should predict it.

    It costs no call if the prediction holds.
    """
    centre = surrogate.around.centre
    way = probe.point - centre.point
    suspect, unmoved = _suspects(surrogate, probe)
    if not (suspect | unmoved).any():
        return np.zeros(len(suspect))
    way *= max(ray / length(way), 2.0)
    while (end := (yield from samples.run_one(centre.point + way))) is not None:
        # A value may be rounded too coarsely to show anything over this length.
        unmoved &= end.values == centre.values
        if not unmoved.any() or LENGTHEN * length(way) > HIGHEST_FLOOR:
            break
        way *= LENGTHEN
    if end is not None and _is_smooth(surrogate, probe, end)[suspect | unmoved].all():
        return np.zeros(len(suspect))
    on_ray = yield from samples.run([centre.point + place * way for place in PLACES])
    found = list({id(sample): sample for sample in (centre, *on_ray) if sample is not None}.values())
    offsets = np.array([sample.point for sample in found]) - centre.point
    places = offsets @ way / (way @ way)
    # A bound, or a deck that rounds its inputs, moves points off the ray.
    aside = (offsets - places[:, None] * way) @ surrogate.model.gradient.T
    changes = np.array([sample.values for sample in found]) - centre.values
    noise = noise_along(places, changes - aside * (np.abs(aside) > surrogate.error))
    return np.where(noise > 2.0 * surrogate.error, noise, 0.0)


def _is_smooth(surrogate: Surrogate, probe: Sample, end: Sample) -> Mask:
    """The values whose miss grows in step with the distance, as noise does not, or that never move."""
    centre = surrogate.around.centre
    share = length(probe.point - centre.point) / (length(end.point - centre.point) or np.inf)
    near, far = surrogate.missed(probe), surrogate.missed(end)
    in_step = np.abs(near - share * far) <= IN_STEP * np.abs(near) + 2.0 * surrogate.error
    return np.asarray(np.where(end.values == centre.values, probe.values == centre.values, in_step))


def _suspects(surrogate: Surrogate, probe: Sample) -> tuple[Mask, Mask]:
    """The values that are too far from their prediction, and those that should have moved but have not."""
    around = surrogate.around
    way = probe.point - around.centre.point
    missed = np.abs(surrogate.missed(probe))
    # The slope may be off by as much as the nearest samples are off its plane, or by all of it at first.
    distances = np.linalg.norm(around.offsets, axis=1)
    near = np.argsort(distances)[: len(way) + 1]
    plane = around.offsets[near] @ surrogate.model.gradient.T * (len(distances) > 2 * len(way))
    smooth = (np.abs(around.changes[near] - plane) / distances[near, None]).mean(axis=0) * length(way)
    known = IMPLAUSIBLE * surrogate.error
    suspect = missed > known + IMPLAUSIBLE * np.maximum(smooth, surrogate.doubts(way))
    return suspect, (probe.values == around.centre.values) & (missed > known)
