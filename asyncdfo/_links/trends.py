"""What earlier calls predict near a point."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._links import settings


class Trend:
    """The quadratic of least curvature through some samples, about the one nearest to a point.

    It is a regression on the steps d from that sample, in which curvature gives two samples' errors the
    covariance (d₁·d₂)². Near samples then decide the directions that they span, and far ones the rest.
    """

    def __init__(self, points: Array, values: Array, near: Array) -> None:
        """A row for each sample. The points are in scales."""
        self.order = order = np.argsort(((points - near) ** 2).sum(axis=1), kind="stable")
        """Of the samples, the nearest first."""
        self._point, self._value = points[order[0]], values[order[0]]
        order = order[(points[order] != self._point).any(axis=1)][: settings.SAMPLES_PER_INPUT * near.size]
        self._steps = points[order] - self._point
        squares = (self._steps**2).sum(axis=1)
        # Each sample is divided by its squared length, since the lengths span many decades.
        weights = 1.0 / np.maximum(squares, 1e-8 * squares.max(initial=0.0))[:, None]
        covariance = weights * (self._steps @ self._steps.T) ** 2 * weights.T
        root = np.linalg.cholesky(covariance + settings.HIGHER_ORDER_SHARE * np.eye(order.size))
        steps, changes = (
            np.linalg.solve(root, weights * each) for each in (self._steps, values[order] - self._value)
        )
        self._slopes = np.linalg.lstsq(steps, changes, rcond=1e-9)[0]
        self._bends = weights * np.linalg.solve(root.T, changes - steps @ self._slopes)

    def at(self, point: Array) -> Array:
        step = point - self._point
        return np.asarray(self._value + step @ self._slopes + (self._steps @ step) ** 2 @ self._bends)
