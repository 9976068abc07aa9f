"""Tells a kink from a narrow valley.

At a kink, a quadratic model bends ever more sharply as the samples close in, until no step seems to help. A
true curvature is the same over two lengths, and that of a kink falls as the length grows.
"""

from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.models.surrogate import HIGHEST_FLOOR, Surrogate
from asyncdfo._dfo.samples import Samples
from asyncdfo._messages import Asking

FAR = 0.01
"""In scales. A curvature that still shows from this far is no kink's."""
LONGER = 8.0
"""Failing that, it is measured over two radii, and over this many times as much."""
SHOWN = 0.3
"""The share of a curvature that must show."""
DEVIATIONS = 2.0
"""A measurement is given the benefit of this many of its noise."""
SLIGHT = 0.1
"""A curvature is let pass if it changes the slopes at work by less than this share of them, over `FAR`."""


@dataclass(frozen=True, slots=True)
class Examined:
    """A finding, which holds as long as the block stays within the lengths that it was measured over."""

    point: Array
    radius: float
    kinked: bool

    def is_stale(self, point: Array, radius: float, resolved: float) -> bool:
        return radius != self.radius or float(np.linalg.norm(point - self.point)) > 2.0 * resolved


def is_kinked(samples: Samples, surrogate: Surrogate, weights: Array, radius: float) -> Asking[bool]:
    """Of the values under these weights. It costs no call if a far sample bears the model out."""
    around, model, centre = surrogate.around, surrogate.model, surrogate.around.centre
    far = max(FAR, 2.0 * LONGER * radius)
    if not len(around.offsets) or far > HIGHEST_FLOOR:
        return False
    hessian, gradient = np.tensordot(weights, model.hessian, 1), weights @ model.gradient
    curvatures, axes = np.linalg.eigh(hessian)
    secants = np.abs(around.changes) @ np.abs(weights) / np.linalg.norm(around.offsets, axis=1)
    slope = max(float(np.abs(weights) @ np.abs(model.gradient).max(axis=1)), float(np.median(secants)))
    if curvatures[-1] * FAR <= SLIGHT * slope:
        return False

    def shown(offsets: Array, changes: Array) -> Array:
        """How far samples lie above the model's plane, and how far the model has them lie."""
        return np.array(
            [changes @ weights - offsets @ gradient, 0.5 * ((offsets @ hessian) * offsets).sum(axis=1)]
        )

    def measured(distance: float, sides: int) -> Asking[tuple[float, float]]:
        """The least and the most of the curvature that shows across the valley, as shares."""
        points = around.along(axes[:, -1:].T, distance, centre.point, new=False)
        points = points[np.argsort(-np.abs(points - centre.point).sum(axis=1), kind="stable")[:sides]]
        found = [
            sample for sample in (yield from samples.run(list(points))) if sample and sample is not centre
        ]
        if not found:
            return 0.0, np.inf
        offsets, values = np.array([each.point for each in found]), np.array([each.values for each in found])
        true, modelled = shown(offsets - centre.point, values - centre.values).sum(axis=1)
        doubt = DEVIATIONS * np.sqrt(sides + sides**2) * (np.abs(weights) @ surrogate.error)
        return (
            (float((true - doubt) / modelled), float((true + doubt) / modelled))
            if modelled > 0
            else (0.0, np.inf)
        )

    across = np.abs(around.offsets @ axes[:, -1]) >= 0.9 * far
    true, modelled = shown(around.offsets[across], around.changes[across])
    if (true >= SHOWN * modelled).any() or (not across.any() and (yield from measured(far, 1))[1] >= SHOWN):
        return False
    least, most = yield from measured(2.0 * radius, 2)  # two sides leave no error of the slope
    return most < SHOWN or (yield from measured(2.0 * LONGER * radius, 2))[1] < SHOWN * least
