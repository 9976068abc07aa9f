"""A block's quadratic models about one centre, and the samples that would improve them most."""

import math
from dataclasses import replace

import numpy as np

from asyncdfo._base.types import EPSILON, Array
from asyncdfo._dfo.models.estimate import Estimate
from asyncdfo._dfo.models.fit import Design, Errors, Fit
from asyncdfo._dfo.models.squares import Squares
from asyncdfo._dfo.models.surroundings import Surroundings
from asyncdfo._dfo.sample_set import Sample
from asyncdfo._messages import Model

FLOOR = 2.0
"""Noise hides the curvature within this many times √(noise / curvature)."""
HIGHEST_FLOOR = 0.1
"""In scales. Over more, a model is no longer local."""
FLATTEST = 0.01
"""No direction is expected to bend by less than this share of the slopes."""


class Surrogate:
    """A new sample or a new centre makes a new one, which inherits the priors of the old."""

    def __init__(
        self,
        around: Surroundings,
        noise: Array,
        radius: float,
        previous: "Surrogate | None",
        squares: Squares | None,
    ) -> None:
        """`noise` has a row for each sample, and a last one for the centre. `squares` models a misfit."""
        self.around, self.squares = around, squares
        sizes = np.abs(np.vstack([around.values, around.centre.values]))
        if previous is not None:  # a value near zero is still rounded as its terms are
            sizes = np.maximum(sizes, 2.0 * np.abs(previous.model.gradient) @ np.abs(around.centre.point))
        noise = np.maximum(noise, EPSILON * sizes)
        self.error: Array = noise[-1]
        """Of the centre's values, rounding included."""
        count, size = len(self.error), len(around.centre.point)
        self.estimates: list[Estimate] = []
        self.model: Model = Model(np.zeros((count, size)), np.zeros((count, size, size)))
        if squares is not None:
            self.estimates.append(squares.estimate)
            _, self.model.gradient[0], self.model.hessian[0] = squares.expand(None)
            self.model = replace(self.model, expand=squares.expand if squares.is_curved else None)
            self.error[0] = max(self.error[0], squares.cost_noise)
        for k in range(len(self.estimates), count if len(around.offsets) else 0):
            old = previous.estimates[k] if previous and previous.estimates else None
            new = Estimate(around.design, around.changes[:, [k]], noise[:, k], radius, old)
            self.model.gradient[k], self.model.hessian[k] = new.gradients[0], new.hessians[0]
            self.estimates.append(new)

    def floor(self, weights: Array) -> float:
        """The radius below which noise hides the curvature. `weights` say how much each value counts."""
        weights = np.abs(weights)
        curvature = np.sqrt((self.model.hessian**2).mean(axis=(1, 2)) * self.model.gradient.shape[1])
        size = np.maximum(curvature, np.abs(self.model.gradient).max(axis=1))
        weighed = float(weights @ np.where(size > 0, self.error, 0.0))
        share = max(
            weighed / (float(weights @ size) + weighed + 1e-300),
            self.squares.noise_share if self.squares else 0.0,
        )
        return min(FLOOR * math.sqrt(share), HIGHEST_FLOOR)

    def floors(self, weights: Array, least: float) -> Array:
        """The same for each direction, as the axes of an ellipsoid: a flat one needs a longer base."""
        curvatures, axes = np.linalg.eigh(np.tensordot(weights, self.model.hessian, 1))
        noise, slope = np.abs(weights) @ self.error, np.abs(weights) @ np.abs(self.model.gradient).max(axis=1)
        sizes = np.maximum(np.abs(curvatures), FLATTEST * slope) + noise + 1e-300
        lengths = np.maximum(np.minimum(FLOOR * np.sqrt(noise / sizes), HIGHEST_FLOOR), max(least, 1e-12))
        return np.asarray((axes * lengths) @ axes.T)

    def changes(self, step: Array) -> Array:
        return np.asarray((self.model.gradient + 0.5 * self.model.hessian @ step) @ step)

    def missed(self, sample: Sample) -> Array:
        """How far a sample's values are from their prediction."""
        centre = self.around.centre
        return np.asarray(sample.values - centre.values - self.changes(sample.point - centre.point))

    def doubts(self, step: Array) -> Array:
        """The standard deviation of each change that is predicted for this step."""
        doubts = np.array([each.spread * np.sqrt(each.fit.doubt(step[None])[0]) for each in self.estimates])
        doubts[0] *= self.squares.leverage if self.squares else 1.0
        return doubts

    def most_telling(self, count: int, distance: float, around: Array, weights: Array) -> list[Array]:
        """Points at this distance from `around`, which is or will be a sample, where the fit is least sure.

        Of the block's values, the one whose curvature counts most under these weights decides.
        """
        if not self.estimates:
            return []
        centre = self.around.centre.point
        bends = np.abs(self.model.hessian).max(axis=(1, 2))
        guide = self.estimates[int(np.argmax(np.abs(weights) * bends))].fit
        offsets = np.concatenate([self.around.offsets, np.zeros((1, len(around)))]) + (centre - around)
        offsets = offsets[offsets.any(axis=1)]
        chosen: list[Array] = []
        while len(chosen) < count:
            fit = guide
            if chosen or around is not centre:
                noise = guide.errors.centre
                errors = Errors(np.full(len(offsets), noise), noise, np.zeros(len(offsets)))
                fit = Fit(Design.of(offsets), guide.prior, errors)
            points = self.around.along(np.linalg.eigh(fit.gradient_doubt())[1].T[::-1], distance, around)
            if not len(points):
                break
            steps = points - around
            best = fit.doubt(steps).argmax()
            chosen.append(points[best])
            offsets = np.concatenate([offsets, steps[[best]]])
        return chosen
