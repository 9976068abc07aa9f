"""A block's subproblem in a sweep. The penalty is known, so it is added exactly and never modelled."""

from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.sample_set import Sample
from asyncdfo._messages import Model, Reach


@dataclass(frozen=True, slots=True)
class Subproblem:
    order: Reach

    def _exposed(self, sample: Sample) -> Array:
        return np.concatenate([sample.point[self.order.shared], sample.values[1:]])

    def rises(self, centre: Sample, offsets: Array, changes: Array) -> Array:
        """How much higher the subproblem is at each sample, computed so that large terms cancel first."""
        moves = np.hstack([offsets[:, self.order.shared], changes[:, 1:]])
        middles = self._exposed(centre) - self.order.target + 0.5 * moves
        return np.asarray(changes[:, 0] + (moves * middles) @ self.order.penalty)

    def fall(self, centre: Sample, new: Sample) -> float:
        return -float(
            self.rises(centre, (new.point - centre.point)[None], (new.values - centre.values)[None])[0]
        )

    def gradient(self, centre: Sample, gradients: Array) -> tuple[Array, Array]:
        """The subproblem's gradient from those of the values, and each value's weight in it."""
        shared = self.order.shared
        pull = self.order.penalty * (self._exposed(centre) - self.order.target)
        weights = np.concatenate([[1.0], pull[len(shared) :]])
        gradient = weights @ gradients
        gradient[shared] += pull[: len(shared)]
        return gradient, weights

    def penalty_curvature(self, gradients: Array) -> Array:
        """D of the certificate."""
        shared, penalty = self.order.shared, self.order.penalty
        curvature = np.full(gradients.shape[1], penalty[len(shared) :] @ (gradients[1:] ** 2).max(axis=1))
        curvature[shared] += penalty[: len(shared)]
        return curvature

    def quadratic(self, centre: Sample, model: Model) -> tuple[Array, Array]:
        shared, penalty = self.order.shared, self.order.penalty
        gradient, weights = self.gradient(centre, model.gradient)
        hessian = model.hessian[0].copy()
        if len(weights) > 1:
            slopes = model.gradient[1:]
            hessian += np.tensordot(weights[1:], model.hessian[1:], 1)
            hessian += (slopes.T * penalty[len(shared) :]) @ slopes
        hessian[shared, shared] += penalty[: len(shared)]
        return gradient, hessian
