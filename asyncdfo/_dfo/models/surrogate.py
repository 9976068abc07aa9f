"""A block's quadratic models about one centre, and the samples that would improve them most."""

import math
from dataclasses import replace

import numpy as np

from asyncdfo._base.types import EPSILON, Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.models.estimate import Estimate, mixtures
from asyncdfo._dfo.models.fit import Design, Errors, Fit
from asyncdfo._dfo.models.geometry import Geometry
from asyncdfo._dfo.models.squares import Squares
from asyncdfo._dfo.sample_set import Sample
from asyncdfo._messages import Model


class Surrogate:
    """A new sample or a new centre makes a new one, which inherits the priors of the old."""

    def __init__(
        self,
        geometry: Geometry,
        noise: Array,
        radius: float,
        previous: "Surrogate | None",
        squares: Squares | None,
    ) -> None:
        """`noise` has a row for each sample, and a last one for the centre. `squares` models a misfit."""
        self.geometry, self.squares = geometry, squares
        sizes = np.abs(np.vstack([geometry.values, geometry.centre.values]))
        if previous is not None:  # a value near zero is still rounded as its terms are
            sizes = np.maximum(sizes, 2.0 * np.abs(previous.model.gradient) @ np.abs(geometry.centre.point))
        noise = np.maximum(noise, EPSILON * sizes)
        self.error: Array = noise[-1]
        """Of the centre's values, rounding included."""
        count, size = len(self.error), len(geometry.centre.point)
        self.estimates: list[Estimate] = []
        self.model: Model = Model(np.zeros((count, size)), np.zeros((count, size, size)))
        if squares is not None:
            self.estimates.append(squares.estimate)
            _, self.model.gradient[0], self.model.hessian[0] = squares.expand(None)
            self.model = replace(self.model, expand=squares.expand if squares.is_curved else None)
            self.error[0] = max(self.error[0], squares.cost_noise)
        separate = count if count <= settings.MAX_OUTPUTS_WITH_OWN_PRIORS + 1 else 1
        self._units = np.ones(count)
        """By value, the size in which its estimate sees it."""
        for k in range(len(self.estimates), separate if len(geometry.offsets) else 0):
            old = previous.estimates[k] if previous and previous.estimates else None
            new = Estimate(geometry.design, geometry.changes[:, [k]], noise[:, k], radius, old)
            self.model.gradient[k], self.model.hessian[k] = new.gradients[0], new.hessians[0]
            self.estimates.append(new)
        if separate < count and self.estimates:
            old = previous.estimates[1] if previous and previous.estimates else None
            self._fit_outputs_together(noise[:, 1:], radius, old)

    def _fit_outputs_together(self, noise: Array, radius: float, previous: Estimate | None) -> None:
        """One estimate serves them all. Each is divided by its typical slope, so that all weigh alike."""
        geometry = self.geometry
        changes = geometry.changes[:, 1:]
        slopes = np.abs(changes) / np.linalg.norm(geometry.offsets, axis=1, keepdims=True)
        self._units[1:] = np.quantile(slopes, 0.75, axis=0, method="higher") + slopes.max(axis=0) * 1e-6
        weights = (self._units[1:] > 0) / (self._units[1:] + 1e-300) / math.sqrt(changes.shape[1])
        sketches = (changes * weights) @ mixtures(changes.shape[1])
        noises = np.median(noise * weights, axis=1) * math.sqrt(changes.shape[1])
        self.estimates.append(shared := Estimate(geometry.design, sketches, noises, radius, previous))
        self.model.gradient[1:], self.model.hessian[1:] = shared.derivatives_of(changes)

    def floor(self, weights: Array) -> float:
        """The noise floor, NOISE_FLOOR_FACTOR · √(noise / curvature), of the values under these weights.

        On a shorter radius, noise hides the curvature. The slope stands in for a curvature that is smaller.
        """
        weights = np.abs(weights)
        curvature = np.sqrt((self.model.hessian**2).mean(axis=(1, 2)) * self.model.gradient.shape[1])
        size = np.maximum(curvature, np.abs(self.model.gradient).max(axis=1))
        weighed = float(weights @ np.where(size > 0, self.error, 0.0))
        share = max(
            weighed / (float(weights @ size) + weighed + 1e-300),
            self.squares.noise_share if self.squares else 0.0,
        )
        return min(settings.NOISE_FLOOR_FACTOR * math.sqrt(share), settings.MAX_NOISE_FLOOR)

    def changes(self, step: Array) -> Array:
        return np.asarray((self.model.gradient + 0.5 * self.model.hessian @ step) @ step)

    def missed(self, sample: Sample) -> Array:
        """How far a sample's values are from their prediction."""
        centre = self.geometry.centre
        return np.asarray(sample.values - centre.values - self.changes(sample.point - centre.point))

    def prediction_errors(self, step: Array) -> Array:
        """The standard deviation of each change that is predicted for this step."""
        errors = np.array(
            [each.spread * np.sqrt(each.fit.posterior_variance(step[None])[0]) for each in self.estimates]
        )
        errors = errors[np.minimum(np.arange(self._units.size), errors.size - 1)] * self._units
        errors[0] *= self.squares.leverage if self.squares else 1.0
        return np.asarray(errors)

    def most_informative(self, count: int, distance: float, around: Array, weights: Array) -> list[Array]:
        """Points at this distance from `around`, each where the posterior variance is largest.

        `around` is or will be a sample. The value whose weighted curvature is largest decides.
        """
        if not self.estimates:
            return []
        centre = self.geometry.centre.point
        curvatures = np.abs(self.model.hessian).max(axis=(1, 2))
        guide = self.estimates[min(int(np.argmax(np.abs(weights) * curvatures)), len(self.estimates) - 1)].fit
        offsets = np.concatenate([self.geometry.offsets, np.zeros((1, len(around)))]) + (centre - around)
        offsets = offsets[offsets.any(axis=1)]
        chosen: list[Array] = []
        while len(chosen) < count:
            fit = guide
            if chosen or around is not centre:
                noise = guide.errors.centre
                errors = Errors(np.full(len(offsets), noise), noise, np.zeros(len(offsets)))
                fit = Fit(Design.of(offsets), guide.prior, errors)
            points = self.geometry.along(
                np.linalg.eigh(fit.gradient_covariance())[1].T[::-1], distance, around
            )
            if not len(points):
                break
            steps = points - around
            best = fit.posterior_variance(steps).argmax()
            chosen.append(points[best])
            offsets = np.concatenate([offsets, steps[[best]]])
        return chosen
