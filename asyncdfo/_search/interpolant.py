"""A model that reaches across a grid: a quadratic, plus cubic radial functions for what that leaves."""

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._base.types import Array, Indices
from asyncdfo._search import settings


class Interpolant:
    """With few samples its quadratic is the flattest that fits, so any number of them will do."""

    def __init__(
        self, centre: Array, points: Array, values: Array, smoothing: float = settings.KERNEL_JITTER
    ) -> None:
        """`values` may have a column for each function. A large `smoothing` gives a regression."""
        self._centre = centre
        spread = np.sqrt(((points - centre) ** 2).mean(axis=0))
        self._unit = np.maximum(spread, 0.05 * spread.max(initial=0.0) + 1e-100) * np.sqrt(len(centre))
        self._nodes = nodes = (points - centre) / self._unit
        count, tail = len(nodes), np.column_stack([np.ones(len(nodes)), nodes])
        system = np.zeros((count + tail.shape[1],) * 2)
        system[:count, :count], system[:count, count:], system[count:, :count] = (
            self._kernel(nodes),
            tail,
            tail.T,
        )
        system[np.diag_indices_from(system)] += np.where(
            np.arange(len(system)) < count, smoothing, -settings.KERNEL_JITTER
        )
        self._level = values[0]
        right = np.concatenate([values - self._level, np.zeros((tail.shape[1], *values.shape[1:]))])
        try:
            solution = np.linalg.solve(system, right)
        except np.linalg.LinAlgError:
            solution = np.linalg.lstsq(system, right)[0]
        self._weights, self._constant, self._slope = solution[:count], solution[count], solution[count + 1 :]

    def _kernel(self, offsets: Array) -> Array:
        lengths = cdist(offsets, self._nodes)
        return np.asarray(
            lengths * lengths * lengths + settings.QUADRATIC_KERNEL_WEIGHT * (offsets @ self._nodes.T) ** 2
        )

    def __call__(self, points: Array) -> Array:
        offsets = (points - self._centre) / self._unit
        return np.asarray(
            self._level + self._constant + offsets @ self._slope + self._kernel(offsets) @ self._weights
        )

    def newton_steps(self, points: Array, axes: Indices) -> Array:
        """For one function: from each point towards its least value along these axes."""
        offsets, nodes = (points - self._centre) / self._unit, self._nodes
        hessian = 2.0 * settings.QUADRATIC_KERNEL_WEIGHT * (nodes.T * self._weights) @ nodes
        pulls = 3.0 * cdist(offsets, nodes) * self._weights
        slopes = self._slope + offsets @ hessian + pulls.sum(axis=1)[:, None] * offsets - pulls @ nodes
        curvatures, ways = np.linalg.eigh(hessian[np.ix_(axes, axes)])
        curvatures = np.maximum(np.abs(curvatures), 1e-9 * np.abs(curvatures).max() + 1e-100)
        return np.asarray(-(slopes[:, axes] @ ways / curvatures) @ ways.T * self._unit[axes])


def surrounding(features: Array, centre: Array, count: int) -> Indices:
    """The samples nearest to a centre, but not so many from one cluster that they crowd out the others."""
    distances = np.linalg.norm(features - centre, axis=1)
    order = np.argsort(distances, kind="stable")[: 6 * count]
    crowds = cdist(features[order], features[order]) <= settings.MIN_NODE_SEPARATION * distances[order]
    left_out, chosen = np.zeros(len(order), bool), []
    for place in range(len(order)):
        if not left_out[place]:
            chosen.append(place)
            left_out |= crowds[place]
            if len(chosen) == count:
                break
    return order[chosen]
