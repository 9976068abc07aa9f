"""Tells a kink from a narrow valley.

At a kink, a quadratic model bends ever more sharply as the samples close in, until no step seems to help. A
true curvature is the same over two lengths, and that of a kink falls as the length grows.
"""

from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.sample_set import SampleSet
from asyncdfo._messages import Asking


@dataclass(frozen=True, slots=True)
class KinkFinding:
    """A finding, which holds as long as the block stays within the lengths that it was measured over."""

    point: Array
    radius: float
    kinked: bool

    def is_stale(self, point: Array, radius: float, resolved: float) -> bool:
        return radius != self.radius or float(np.linalg.norm(point - self.point)) > 2.0 * resolved


class KinkTest:
    """Of a block's values under some weights, across the sharpest valley of their model."""

    def __init__(self, samples: SampleSet, surrogate: Surrogate, weights: Array) -> None:
        self._samples, self._geometry, self._weights = samples, surrogate.geometry, weights
        model, self._noise = surrogate.model, float(np.abs(weights) @ surrogate.error)
        self._gradient = weights @ model.gradient
        self._slope = float(np.abs(weights) @ np.abs(model.gradient).max(axis=1))
        self._curvatures, self._axes = np.linalg.eigh(np.tensordot(weights, model.hessian, 1))

    def finds_one(self, radius: float, *, suspected: bool) -> Asking[bool]:
        """Unless a kink is `suspected` already, it costs no call if a far sample bears the model out."""
        far = max(settings.KINK_TEST_FAR_DISTANCE, 2.0 * settings.KINK_TEST_LENGTH_RATIO * radius)
        if not len(self._geometry.offsets) or far > settings.MAX_NOISE_FLOOR or self._curvatures[-1] <= 0:
            return False
        if not suspected and (self._is_slight() or (yield from self._shows_from(far))):
            return False
        least, most = yield from self._measured(2.0 * radius, 2)  # two sides leave no error of the slope
        return (
            most < settings.MIN_LONG_CURVATURE_SHARE
            or (yield from self._measured(2.0 * settings.KINK_TEST_LENGTH_RATIO * radius, 2))[1]
            < settings.MIN_LONG_CURVATURE_SHARE * least
        )

    def _is_slight(self) -> bool:
        geometry = self._geometry
        secants = np.abs(geometry.changes) @ np.abs(self._weights) / np.linalg.norm(geometry.offsets, axis=1)
        return bool(
            self._curvatures[-1] * settings.KINK_TEST_FAR_DISTANCE
            <= settings.MAX_HARMLESS_SLOPE_CHANGE * max(self._slope, float(np.median(secants)))
        )

    def _shows_from(self, far: float) -> Asking[bool]:
        offsets, changes = self._geometry.offsets, self._geometry.changes
        across = np.flatnonzero(np.abs(offsets @ self._axes[:, -1]) >= settings.KINK_TEST_FAR_SHARE * far)
        nearest = across[np.argsort(np.linalg.norm(offsets[across], axis=1))[:1]]
        true, modelled = self._increases(offsets[nearest], changes[nearest])
        return (
            true > settings.MIN_FAR_CURVATURE_SHARE * modelled
            or (yield from self._measured(far, 1))[1] >= settings.MIN_FAR_CURVATURE_SHARE
        )

    def _increases(self, offsets: Array, changes: Array) -> tuple[float, float]:
        """How far these samples lie off the model's plane, and how far its curvatures could put them."""
        modelled = 0.5 * (offsets @ self._axes) ** 2 @ np.abs(self._curvatures)
        return abs(float((changes @ self._weights - offsets @ self._gradient).sum())), float(modelled.sum())

    def _measured(self, distance: float, sides: int) -> Asking[tuple[float, float]]:
        """The least and the most of the curvature that shows across the valley, as shares."""
        centre = self._geometry.centre
        points = self._geometry.along(self._axes[:, -1:].T, distance, centre.point, new=False)
        points = points[np.argsort(-np.abs(points - centre.point).sum(axis=1), kind="stable")[:sides]]
        found = [each for each in (yield from self._samples.run(list(points))) if each and each is not centre]
        if not found:
            return 0.0, np.inf
        offsets, values = np.array([each.point for each in found]), np.array([each.values for each in found])
        true, modelled = self._increases(offsets - centre.point, values - centre.values)
        allowance = settings.KINK_TEST_NOISE_DEVIATIONS * (sides + sides**2) ** 0.5 * self._noise
        return ((true - allowance) / modelled, (true + allowance) / modelled) if modelled else (0.0, np.inf)
