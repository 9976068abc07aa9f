"""Tells a kink from a narrow valley.

At a kink, a quadratic model bends ever more sharply as the samples close in, until no step seems to help. A
true curvature is still there from farther off, and that of a kink is not.
"""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.models.surrogate import HIGHEST_FLOOR, Surrogate
from asyncdfo._dfo.samples import Samples
from asyncdfo._messages import Asking

FARTHER = 30.0
"""In radii. From there a kink shows a thirtieth of the curvature that the model gives it."""
SHOWN = 0.2
"""The share of the model's curvature that must show."""
SLIGHT = 3e-3
"""A jump in slope below this share of the slopes at work is let pass."""


def is_kinked(samples: Samples, surrogate: Surrogate, weights: Array, radius: float) -> Asking[bool]:
    """Of the values under these weights. It costs one call if no sample bears the model out."""
    around, model, distance = surrogate.around, surrogate.model, FARTHER * radius
    if not len(around.offsets) or distance > HIGHEST_FLOOR:
        return False
    hessian, gradient = np.tensordot(weights, model.hessian, 1), weights @ model.gradient
    curvatures, axes = np.linalg.eigh(hessian)
    secants = np.abs(around.changes) @ np.abs(weights) / np.linalg.norm(around.offsets, axis=1)
    slope = max(float(np.abs(weights) @ np.abs(model.gradient).max(axis=1)), float(np.median(secants)))
    if curvatures[-1] * radius <= SLIGHT * slope:
        return False

    def bears_out(offset: Array, changes: Array) -> bool:
        return bool(weights @ changes - gradient @ offset >= SHOWN * 0.5 * offset @ hessian @ offset)

    across = np.abs(around.offsets @ axes[:, -1]) >= 0.9 * distance
    if any(map(bears_out, around.offsets[across], around.changes[across])):
        return False
    points, centre = around.along(axes[:, -1:].T, distance, around.centre.point), around.centre
    if not len(points):
        return True
    sample = yield from samples.run_one(points[np.abs(points - centre.point).sum(axis=1).argmax()])
    return sample is not None and not bears_out(sample.point - centre.point, sample.values - centre.values)
