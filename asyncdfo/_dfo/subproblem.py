"""A block's subproblem in a sweep. The penalty is known, so it is added exactly and never modelled."""

from dataclasses import dataclass

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.sample_set import Sample
from asyncdfo._messages import Model, SolveSubproblem


@dataclass(frozen=True, slots=True)
class Subproblem:
    """F(x) = f(x) + Σ ρ/2 · (h(x) − target)², where h is the shared inputs, then the coupled outputs."""

    order: SolveSubproblem

    def _exposed(self, sample: Sample) -> Array:
        return np.concatenate([sample.point[self.order.shared], sample.values[1:]])

    def increases(self, centre: Sample, offsets: Array, changes: Array) -> Array:
        """F(sample) − F(centre) for each sample, computed so that large terms cancel first."""
        moves = np.hstack([offsets[:, self.order.shared], changes[:, 1:]])
        middles = self._exposed(centre) - self.order.target + 0.5 * moves
        return np.asarray(changes[:, 0] + (moves * middles) @ self.order.penalty)

    def decrease(self, centre: Sample, new: Sample) -> float:
        return -float(
            self.increases(centre, (new.point - centre.point)[None], (new.values - centre.values)[None])[0]
        )

    def gradient(self, centre: Sample, gradients: Array) -> tuple[Array, Array]:
        """∇F = ∇f + Σ ρ (h − target) ∇h from the values' gradients, and each value's weight in that sum."""
        shared = self.order.shared
        multipliers = self.order.penalty * (self._exposed(centre) - self.order.target)
        weights = np.concatenate([[1.0], multipliers[len(shared) :]])
        gradient = weights @ gradients
        gradient[shared] += multipliers[: len(shared)]
        return gradient, weights

    def penalty_curvature(self, gradients: Array) -> Array:
        """D of the certificate."""
        shared, penalty = self.order.shared, self.order.penalty
        curvature = np.full(gradients.shape[1], penalty[len(shared) :] @ (gradients[1:] ** 2).max(axis=1))
        curvature[shared] += penalty[: len(shared)]
        return curvature

    def quadratic(self, centre: Sample, model: Model) -> tuple[Array, Array]:
        """∇F, and ∇²F = ∇²f + Σ ρ (h − target) ∇²h + Σ ρ ∇h ∇hᵀ, from the values' models."""
        shared, penalty = self.order.shared, self.order.penalty
        gradient, weights = self.gradient(centre, model.gradient)
        hessian = model.hessian[0].copy()
        if len(weights) > 1:
            slopes = model.gradient[1:]
            hessian += np.tensordot(weights[1:], model.hessian[1:], 1)
            hessian += (slopes.T * penalty[len(shared) :]) @ slopes
        hessian[shared, shared] += penalty[: len(shared)]
        return gradient, hessian
