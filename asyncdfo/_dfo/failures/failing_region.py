"""A plane between the points where a block works and those where it fails, for steps to slide along."""

import numpy as np
from scipy.optimize import nnls

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.steps.quadratic import length


def find_wall(good: Array, failed: Array, radius: float) -> Array | None:
    """The plane with the widest margin, as one row of `Model.walls`. Points are offsets from the centre.

    The edge may be curved, so the farthest failures are dropped until a plane separates the rest.
    """
    distances = np.linalg.norm(failed, axis=1)
    order = np.argsort(distances)[
        : min(int((distances <= settings.MAX_WALL_DISTANCE_RADII * radius).sum()), 4 * failed.shape[1] + 4)
    ]
    while len(order):
        extent = distances[order[-1]]
        near = good[np.linalg.norm(good, axis=1) <= 2.0 * extent]
        normal = _between_hulls(near / extent, failed[order] / extent)
        inner, outer = (near @ normal).max(), (failed[order] @ normal).min()
        if outer - inner > 1e-9 * extent:
            return np.append(
                -inner
                - (
                    settings.WALL_GAP_SHARE * (outer - inner)
                    if outer - inner > settings.MIN_WALL_GAP
                    else 0.0
                ),
                normal,
            )[None]
        order = order[: 2 * len(order) // 3]
    return None


def _between_hulls(good: Array, failed: Array) -> Array:
    """The direction of the shortest way from one convex hull to the other, or zero if they meet."""
    points = np.concatenate([failed, -good]).T
    is_failed = np.arange(points.shape[1]) < len(failed)
    # Two heavy rows make the weights on each hull sum to one.
    system = np.vstack([points, 1e3 * is_failed, 1e3 * ~is_failed])
    try:
        weights = nnls(system, np.append(np.zeros(len(points)), [1e3, 1e3]), maxiter=50 * points.shape[1])[0]
    except RuntimeError:
        return np.zeros(len(points))
    gap = points @ weights
    return np.asarray(gap / (length(gap) + 1e-300))
