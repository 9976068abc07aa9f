"""The gradient and Hessian that best explain one value's samples, near and far.

The linear term is free, and the higher ones are as small as the samples and the prior allow. With quadratic
terms alone this is minimum-norm interpolation. The higher terms let far samples teach curvature without
bending the gradient. Read as a Gaussian process, the same fit says how well the prior suits the samples and
where it is least sure, and noise makes it a regression.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri, dgetrs

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.models.prior import Evidence, Family, Prior, monomials


@dataclass(frozen=True, slots=True)
class Design:
    """Offsets from the centre, which is not among them."""

    offsets: Array
    products: Array

    @classmethod
    def of(cls, offsets: Array) -> "Design":
        return cls(offsets, monomials(offsets))


@dataclass(frozen=True, slots=True)
class Errors:
    """The variances of the samples' own errors, in the units of the prior's weights."""

    known: Array
    centre: float
    outlying: Array
    """Before the weight of the family."""


class Fit:
    """Kriging with a linear trend. It factorises [[K + noise, S], [Sᵀ, 0]] once, for any right side.

    S holds the samples' offsets, and K their covariances under the prior.
    """

    def __init__(self, design: Design, prior: Prior, errors: Errors) -> None:
        count, size = design.offsets.shape
        self.design, self.prior, self.errors = design, prior, errors
        self._parts: Array | None = prior.covariances(
            design.offsets, design.offsets, (design.products, design.products)
        )
        covariance = self._summed(self._parts)
        own = errors.known + prior.weights[Family.OUTLIERS] * errors.outlying
        # Samples lie at distances from 1e-9 to 1e3. Each row is divided by its own spread to bear that.
        weights = self._weights = (
            covariance.diagonal() * (1.0 + settings.COVARIANCE_JITTER) + own + 1e-250
        ) ** -0.5
        linear = design.offsets * weights[:, None]
        reach = np.abs(linear).max(axis=1)
        self._unit = 1.0 / float(reach.max())
        linear *= self._unit

        system = np.zeros((count + size, count + size))
        system[:count, :count] = covariance * weights * weights[:, None]
        system[:count, count:] = linear
        system[count:, :count] = linear.T
        diagonal = system.ravel()[:: count + size + 1]
        diagonal[:count] = 1.0
        diagonal[count:] = -settings.GRADIENT_REGULARIZATION * (reach.min() * self._unit) ** 2 - 1e-250
        self._lu, self._pivots, singular = dgetrf(system.T, overwrite_a=True)
        if singular:  # rounding has cancelled what little kept the system regular
            np.fill_diagonal(
                self._lu, np.where(self._lu.diagonal(), self._lu.diagonal(), settings.GRADIENT_REGULARIZATION)
            )

    def _summed(self, parts: Array) -> Array:
        flat = self.prior.weights[: len(parts)] @ parts.reshape(len(parts), -1)
        # The centre's noise is in every change, which is why it is off the diagonal too.
        return np.asarray(flat.reshape(parts.shape[1:]) + self.errors.centre)

    def _solve(self, right: Array) -> Array:
        solution: Array = dgetrs(self._lu, self._pivots, right)[0]
        return solution

    def _coefficients(self, changes: Array) -> tuple[Array, Array]:
        """Of the samples' covariances, and of the linear terms. Each column of `changes` is one value."""
        count, size = self.design.offsets.shape
        solution = self._solve(
            np.vstack([changes * self._weights[:, None], np.zeros((size, changes.shape[1]))])
        )
        return solution[:count] * self._weights[:, None], solution[count:] * self._unit

    def derivatives(self, changes: Array) -> tuple[Array, Array]:
        """A gradient and a Hessian for each column."""
        self._parts = None  # thousands of blocks each keep their last fit
        (coefficients, gradients), design = self._coefficients(changes), self.design
        return gradients.T, np.array(
            [self.prior.hessian(design.offsets, design.products, c) for c in coefficients.T]
        )

    def inner_products(self, changes: Array) -> Array:
        """YᵀK⁻¹Y for the columns Y of `changes`, with their linear parts taken out."""
        return np.asarray(changes.T @ self._coefficients(changes)[0])

    def slope_weights(self, step: Array | None = None) -> Array:
        """A matrix that takes any value's changes to its model's gradient at this step, or at the centre."""
        count, size = self.design.offsets.shape
        right = self._unit * np.eye(count + size, size, -count)
        if step is not None:
            right[:count] = self.prior.quadratic_slopes(self.design.offsets, step) * self._weights[:, None]
        return np.asarray(self._solve(right)[:count].T * self._weights)

    def evidence(self, changes: Array) -> tuple[Evidence, Evidence]:
        """For each family, and for each entry of the Hessian, from all columns together."""
        assert self._parts is not None, "evidence comes before the derivatives"
        count, products, outlying = len(changes), self.design.products, self.errors.outlying
        precision = dgetri(self._lu, self._pivots, lwork=64 * len(self._lu))[0][:count, :count]
        precision = precision * self._weights * self._weights[:, None]
        coefficients = self._coefficients(changes)[0]
        both = np.stack([coefficients @ coefficients.T, precision])
        families = np.empty((2, len(Family)))
        families[:, : Family.OUTLIERS] = both.reshape(2, -1) @ self._parts.reshape(Family.OUTLIERS, -1).T
        families[:, Family.OUTLIERS] = both.diagonal(axis1=1, axis2=2) @ outlying
        variances = self.prior.weighted_variances()
        explained = ((coefficients.T @ products) ** 2).sum(axis=0)
        expected = np.maximum(np.einsum("ij,ij->j", precision @ products, products), 0.0)
        entries = Evidence(variances * explained, variances * expected)
        return Evidence(*np.maximum(families, 0.0) * self.prior.weights), entries

    def posterior_variance(self, steps: Array) -> Array:
        """The variance of the change predicted for each step, in the units of the prior's weights."""
        design, products = self.design, monomials(steps)
        cross = self._summed(self.prior.covariances(design.offsets, steps, (design.products, products)))
        own = self._summed(self.prior.covariances(steps, steps, (products, products))).diagonal()
        right = np.concatenate([cross * self._weights[:, None], self._unit * steps.T])
        variance: Array = np.maximum(own - (right * self._solve(right)).sum(axis=0), 0.0)
        return variance

    def gradient_covariance(self) -> Array:
        """The posterior covariance of the gradient, in the units of the prior's weights."""
        count, size = self.design.offsets.shape
        return -(self._unit**2) * self._solve(np.eye(count + size, size, -count))[count:]
