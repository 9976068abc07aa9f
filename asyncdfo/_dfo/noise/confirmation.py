"""Tells noise from a kink or a steep wall, which look like noise from afar.

Along a short ray from the centre, even those are nearly straight. Noise is not.
"""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.samples import Samples
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._messages import Asking

PLACES = np.array([0.37, 0.61, 0.78, 1.0])
"""Uneven, so that no periodic noise is met at one phase."""
CLOSER = 0.15
"""The ray's length, against the distance of the samples that raised the suspicion."""
SHOWN = 0.15
"""The share of the suspected noise that must show along it."""


def confirmed_noise(samples: Samples, surrogate: Surrogate) -> Asking[Array]:
    """The suspected noise of each value, or zero where new samples do not bear it out."""
    levels, offsets = surrogate.suspected, surrogate.offsets
    distances = np.linalg.norm(offsets, axis=1)
    nearest = float(np.sort(distances)[:3][-1])
    # A ray towards the mean of other samples stays within the bounds.
    way = offsets[distances >= nearest].mean(axis=0)
    reach = max(CLOSER * min(nearest, surrogate.floor_for(levels)), 1e-10)
    way *= min(reach / (length(way) + 1e-300), 1.0)
    witnesses = yield from samples.run([surrogate.centre.point + place * way for place in PLACES])
    values = np.array([sample.values for sample in witnesses if sample is not None])
    if len(values) < 3:
        return np.zeros(len(levels))
    line = np.vander(PLACES[[sample is not None for sample in witnesses]], 2)
    changes = values - values[0]
    scatter = (
        np.linalg.norm(changes - line @ np.linalg.lstsq(line, changes)[0], axis=0) / (len(values) - 2) ** 0.5
    )
    # Values that repeat are rounded, in a way that their digits do not show.
    repeats = (np.diff(values, axis=0) == 0).any(axis=0)
    return np.where((scatter >= SHOWN * levels) | repeats, levels, 0.0)
