"""Reads noise from samples along one short ray, as Moré and Wild's ECnoise does.

What a polynomial leaves unexplained of a smooth value falls steeply with its degree. Noise levels off.
"""

import numpy as np

from asyncdfo._base.types import Array

NOISE_RAY_PLACES = (1.0, 0.57, 0.29, 0.11, 0.04)
"""Shares of the ray. They crowd towards the root, so that a kink on it leaves the nearest in a line."""
ROUGH_RAY_PLACES = (1.0, 0.63, 0.31, 0.83, 0.46, 0.14)
"""The same for a ray as long as a step. One of these may fail."""
MIN_QUARTIC_SCATTER_SHARE = 0.15
"""Values are rough if a quartic leaves this share of what a parabola leaves."""
MIN_CUBIC_SCATTER_SHARE = 0.05
"""Scatter is noise if a cubic leaves this share of what a line leaves..."""
MIN_ROOT_SCATTER_SHARE = 0.02
"""...and the three nearest samples show this share of it."""


def scatter(places: Array, changes: Array, degree: int) -> Array:
    """The standard deviation of each column about a polynomial."""
    basis = np.vander(places, degree + 1)
    left = changes - basis @ np.linalg.lstsq(basis, changes)[0]
    return np.asarray(np.linalg.norm(left, axis=0) / np.sqrt(len(places) - degree - 1))


def noise_along(places: Array, changes: Array) -> Array:
    """The standard deviation of each column of `changes` about a line, if that is noise. Otherwise zero.

    It is noise if a cubic fits little better than the line, and the three nearest samples are not in a line,
    as they would be beside a kink. It is also noise if values repeat.
    """
    if len(places) < 5:
        return np.zeros(changes.shape[1])
    nearest = np.argsort(places)[:3]
    line, parabola, cubic = (scatter(places, changes, degree) for degree in (1, 2, 3))
    # Values that repeat are rounded, in a way that their digits do not show.
    repeats = (np.diff(np.sort(changes, axis=0), axis=0) == 0).any(axis=0)
    rough_at_the_root = scatter(places[nearest], changes[nearest], 1) >= MIN_ROOT_SCATTER_SHARE * parabola
    return np.where(repeats | ((cubic >= MIN_CUBIC_SCATTER_SHARE * line) & rough_at_the_root), line, 0.0)


def roughness_along(places: Array, changes: Array) -> Array:
    """The standard deviation of each column about a parabola, if higher terms do not explain that either.

    Otherwise zero. Unlike `noise_along`, this counts a kink. No polynomial follows a steep exponential, but
    its third differences keep their sign.
    """
    if len(places) < len(ROUGH_RAY_PLACES):
        return np.zeros(changes.shape[1])
    parabola, quartic = (scatter(places, changes, degree) for degree in (2, 4))
    along, differences = np.sort(places), changes[np.argsort(places)]
    for order in (1, 2, 3):
        differences = np.diff(differences, axis=0) / (along[order:] - along[:-order] + 1e-300)[:, None]
    turns = (differences.min(axis=0) <= 0) & (differences.max(axis=0) >= 0)
    return np.where(turns & (quartic >= MIN_QUARTIC_SCATTER_SHARE * parabola), parabola, 0.0)
