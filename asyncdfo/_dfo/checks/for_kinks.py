"""Tells a kink from a narrow valley.

At a kink, a quadratic model bends ever more sharply as the samples close in, until no step seems to help. A
true curvature is the same over two lengths, and that of a kink falls as the length grows.
"""

from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.models.surrogate import HIGHEST_FLOOR, Surrogate
from asyncdfo._dfo.sample_set import SampleSet
from asyncdfo._messages import Asking

FAR = 0.05
"""In scales. A curvature that still shows from this far is no kink's."""
ACROSS = 0.9
"""The share of that which a sample must lie across the valley, lest rounding rule out one made for it."""
LONGER = 8.0
"""Otherwise the curvature is measured over two radii, and over this many times as much."""
SHOWN, SAME = 0.5, 0.3
"""The share of a curvature that must show from afar, and over the longer length. A kink keeps an eighth."""
DEVIATIONS = 2.0
"""A measurement is given the benefit of this many of its noise."""
SLIGHT = 0.5
"""A curvature is let pass if it changes the slopes at work by less than this share of them, over `FAR`."""


@dataclass(frozen=True, slots=True)
class Examined:
    """A finding, which holds as long as the block stays within the lengths that it was measured over."""

    point: Array
    radius: float
    kinked: bool

    def is_stale(self, point: Array, radius: float, resolved: float) -> bool:
        return radius != self.radius or float(np.linalg.norm(point - self.point)) > 2.0 * resolved


class KinkTest:
    """Of a block's values under some weights, across the sharpest valley of their model."""

    def __init__(self, samples: SampleSet, surrogate: Surrogate, weights: Array) -> None:
        self._samples, self._around, self._weights = samples, surrogate.around, weights
        model, self._noise = surrogate.model, float(np.abs(weights) @ surrogate.error)
        self._gradient = weights @ model.gradient
        self._slope = float(np.abs(weights) @ np.abs(model.gradient).max(axis=1))
        self._curvatures, self._axes = np.linalg.eigh(np.tensordot(weights, model.hessian, 1))

    def finds_one(self, radius: float, *, suspected: bool) -> Asking[bool]:
        """Unless a kink is `suspected` already, it costs no call if a far sample bears the model out."""
        far = max(FAR, 2.0 * LONGER * radius)
        if not len(self._around.offsets) or far > HIGHEST_FLOOR or self._curvatures[-1] <= 0:
            return False
        if not suspected and (self._is_slight() or (yield from self._shows_from(far))):
            return False
        least, most = yield from self._measured(2.0 * radius, 2)  # two sides leave no error of the slope
        return most < SAME or (yield from self._measured(2.0 * LONGER * radius, 2))[1] < SAME * least

    def _is_slight(self) -> bool:
        around = self._around
        secants = np.abs(around.changes) @ np.abs(self._weights) / np.linalg.norm(around.offsets, axis=1)
        return bool(self._curvatures[-1] * FAR <= SLIGHT * max(self._slope, float(np.median(secants))))

    def _shows_from(self, far: float) -> Asking[bool]:
        offsets, changes = self._around.offsets, self._around.changes
        across = np.flatnonzero(np.abs(offsets @ self._axes[:, -1]) >= ACROSS * far)
        nearest = across[np.argsort(np.linalg.norm(offsets[across], axis=1))[:1]]
        true, modelled = self._rises(offsets[nearest], changes[nearest])
        return true > SHOWN * modelled or (yield from self._measured(far, 1))[1] >= SHOWN

    def _rises(self, offsets: Array, changes: Array) -> tuple[float, float]:
        """How far these samples lie off the model's plane, and how far its curvatures could put them."""
        modelled = 0.5 * (offsets @ self._axes) ** 2 @ np.abs(self._curvatures)
        return abs(float((changes @ self._weights - offsets @ self._gradient).sum())), float(modelled.sum())

    def _measured(self, distance: float, sides: int) -> Asking[tuple[float, float]]:
        """The least and the most of the curvature that shows across the valley, as shares."""
        centre = self._around.centre
        points = self._around.along(self._axes[:, -1:].T, distance, centre.point, new=False)
        points = points[np.argsort(-np.abs(points - centre.point).sum(axis=1), kind="stable")[:sides]]
        found = [each for each in (yield from self._samples.run(list(points))) if each and each is not centre]
        if not found:
            return 0.0, np.inf
        offsets, values = np.array([each.point for each in found]), np.array([each.values for each in found])
        true, modelled = self._rises(offsets - centre.point, values - centre.values)
        doubt = DEVIATIONS * (sides + sides**2) ** 0.5 * self._noise
        return ((true - doubt) / modelled, (true + doubt) / modelled) if modelled else (0.0, np.inf)
