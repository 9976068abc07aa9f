"""A block's quadratic models about one centre, and the samples that would improve them most."""

from functools import cached_property

import numpy as np

from asyncdfo._base.types import EPSILON, Array
from asyncdfo._dfo.certificate import Simplex, best_simplex
from asyncdfo._dfo.models.estimate import Estimate
from asyncdfo._dfo.models.fit import Design, Fit
from asyncdfo._dfo.samples import Sample, Samples
from asyncdfo._messages import Model

# In scales. Samples from beyond, such as those of a scale that has since shrunk, teach nothing.
HORIZON = 30.0
FLOOR = 2.0
HIGHEST_FLOOR = 0.1
SHORTEST = 3e-8
"""Over a shorter distance, even full precision leaves a difference mostly rounding."""


class Surrogate:
    """A new sample or a new centre makes a new one, which inherits the estimates of the old."""

    def __init__(
        self,
        samples: Samples,
        centre: Sample,
        known: Array,
        weights: Array,
        radius: float,
        previous: "Surrogate | None",
    ) -> None:
        """`known` is the noise stated or read from the digits. `weights` say how much each value counts."""
        offsets = samples.points - centre.point
        distances = np.abs(offsets).max(axis=1)
        apart = (distances > 0) & (distances <= HORIZON * max(1.0, radius))
        self.centre, self.version, self._samples = centre, samples.version, samples
        self.offsets, self.changes = offsets[apart], samples.values[apart] - centre.values
        self.rounding_error = np.maximum(known, EPSILON * np.abs(centre.values))
        count, size = len(known), len(centre.point)
        self.estimates: list[Estimate] = []
        self.model = Model(np.zeros((count, size)), np.zeros((count, size, size)))
        if len(self.offsets):
            older = previous.estimates if previous and previous.estimates else [None] * count
            for k, old in enumerate(older):
                new = Estimate(self.offsets, self.changes[:, k], float(self.rounding_error[k]), old)
                self.model.gradient[k], self.model.hessian[k] = new.gradient, new.hessian
                self.estimates.append(new)
        self._weights = np.abs(weights)
        found = (
            np.array([estimate.found for estimate in self.estimates]) if self.estimates else np.zeros(count)
        )
        believed = previous.believed if previous else np.zeros(count)
        self.believed: Array = np.where(found <= 3.0 * believed, found, believed)
        """The noise that the fits have found and further samples have confirmed."""
        self.suspected = np.where(found <= 3.0 * believed, 0.0, found)
        self.noise = np.maximum(known, self.believed)
        by_noise = self.floor_for(np.maximum(self.noise, self.rounding_error))
        self.floor = max(10.0 * samples.grid(centre.point), by_noise)
        """The radius below which noise hides the curvature."""

    def floor_for(self, noise: Array) -> float:
        if not noise.any():
            return 0.0
        curvature = np.sqrt((self.model.hessian**2).mean(axis=(1, 2)) * len(self.centre.point))
        size = np.maximum(curvature, np.abs(self.model.gradient).max(axis=1))
        weighed = float(self._weights @ np.where(size > 0, noise, 0.0))
        return min(FLOOR * (weighed / (float(self._weights @ size) + weighed + 1e-300)) ** 0.5, HIGHEST_FLOOR)

    @cached_property
    def simplex(self) -> Simplex | None:
        return best_simplex(
            self.offsets, max(self.floor, min(SHORTEST, self._samples.brief.options.tolerance or 1.0))
        )

    def is_poised(self, error: float) -> bool:
        return self.simplex is not None and self.simplex.error <= error

    def _candidates(self, axes: Array, distance: float, around: Array) -> Array:
        """New points both ways along each axis. Of the two, the bounds leave one at least half its reach."""
        lower, upper = self._samples.lower, self._samples.upper
        points = np.clip(around + distance * np.concatenate([axes, -axes]), lower, upper)
        return points[[point not in self._samples for point in points]]

    def most_telling(self, count: int, distance: float, around: Array, weights: Array) -> list[Array]:
        """Points at this distance from `around`, which is or will be a sample, where the fit is least sure.

        Of the block's values, the one whose curvature counts most under these weights decides.
        """
        if not self.estimates:
            return []
        guide = self.estimates[int(np.argmax(np.abs(weights) * [each.spread for each in self.estimates]))].fit
        downhill = -weights @ self.model.gradient
        offsets = np.concatenate([self.offsets, np.zeros((1, len(around)))]) + (self.centre.point - around)
        offsets = offsets[offsets.any(axis=1)]
        chosen: list[Array] = []
        while len(chosen) < count:
            fit = guide
            if chosen or around is not self.centre.point:
                design = Design(offsets, guide.design.relevance)
                fit = Fit(design, np.zeros(len(offsets)), guide.length, guide.nugget)
            points = self._candidates(np.linalg.eigh(fit.gradient_doubt())[1].T[::-1], distance, around)
            if not len(points):
                break
            steps = points - around
            best = (fit.doubt(steps) * np.where(steps @ downhill > 0, 1.5, 1.0)).argmax()
            chosen.append(points[best])
            offsets = np.concatenate([offsets, steps[[best]]])
        return chosen

    def best_vertex(self, distance: float, downhill: Array) -> Array | None:
        """The point that does most for the simplex, in place of its worst member."""
        if self.simplex is None:
            padded = np.concatenate([self.offsets, np.zeros((len(downhill), len(downhill)))])
            axis = np.linalg.svd(padded, full_matrices=False)[2][-1]
        else:
            members = self.offsets[self.simplex.members]
            axes = self.simplex.inverse.T
            sizes = np.linalg.norm(axes, axis=1)
            worst = (sizes * (np.einsum("ij,ij->i", members, members) + self.floor**2)).argmax()
            axis = axes[worst] / sizes[worst]
        for shrink in (1.0, 0.7, 0.4, 0.2):
            points = self._candidates(axis[None], shrink * distance, self.centre.point)
            if len(points):
                return np.asarray(points[self._merit(points, axis, downhill).argmax()])
        return None

    def _merit(self, points: Array, axis: Array, downhill: Array) -> Array:
        steps = points - self.centre.point
        return np.asarray(np.abs(steps @ axis) * np.where(steps @ downhill > 0, 1.2, 1.0))
