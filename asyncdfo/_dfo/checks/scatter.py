"""Reads noise from samples along one short ray, as Moré and Wild's ECnoise does.

What a polynomial leaves unexplained of a smooth value falls steeply with its degree. Noise levels off.
"""

import numpy as np

from asyncdfo._base.types import Array

PLACES = (1.0, 0.57, 0.29, 0.11, 0.04)
"""Shares of the ray. They crowd towards its root, so that a kink on it leaves the nearest in a line."""
LEVEL = 0.05
"""Scatter has levelled off if this share of it is left by a cubic, after a line."""
STRAIGHT = 0.02
"""The three nearest samples lie in a line if they are off it by less than this share of the scatter."""


def scatter(places: Array, changes: Array, degree: int) -> Array:
    """The standard deviation of each column about a polynomial."""
    basis = np.vander(places, degree + 1)
    left = changes - basis @ np.linalg.lstsq(basis, changes)[0]
    return np.asarray(np.linalg.norm(left, axis=0) / np.sqrt(len(places) - degree - 1))


def noise_along(places: Array, changes: Array) -> Array:
    """The standard deviation of each column of `changes`, or zero where it is smooth or merely kinked."""
    if len(places) < 5:
        return np.zeros(changes.shape[1])
    nearest = np.argsort(places)[:3]
    line, parabola, cubic = (scatter(places, changes, degree) for degree in (1, 2, 3))
    # Values that repeat are rounded, in a way that their digits do not show.
    repeats = (np.diff(np.sort(changes, axis=0), axis=0) == 0).any(axis=0)
    rough_at_the_root = scatter(places[nearest], changes[nearest], 1) >= STRAIGHT * parabola
    return np.where(repeats | ((cubic >= LEVEL * line) & rough_at_the_root), line, 0.0)
