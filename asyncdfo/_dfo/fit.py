"""The gradient and Hessian that best explain a set of samples, near and far.

The function is read as a Taylor series about the centre. The linear term is free, and the higher terms are as
small as the samples allow. With quadratic terms alone this is minimum-norm interpolation. The cubic and
quartic terms let far samples teach curvature without bending the gradient, so no sample need be thrown away.
Read as a Gaussian process, the same fit says where it is least sure, and noise turns it into a regression.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from asyncdfo._types import Array

# The variances of the cubic, the quartic and all higher terms, against the quadratic ones.
CUBIC = 1.0
QUARTIC = 0.5
REMAINDER = 0.02
# Keeps the system regular when the near samples alone determine a quadratic.
JITTER = 1e-12


def _kernel(products: Array) -> Array:
    return products * products * (1.0 + products * (CUBIC + QUARTIC * products))


def _variance(squares: Array) -> Array:
    return _kernel(squares) * (1.0 + JITTER) + REMAINDER * squares**5


class Fit:
    """One factorisation, for any number of values.

    `offsets` are from the centre, which is not among them, and in units of the length over which the
    curvature changes. `nugget` is the variance of the noise against that of the quadratic terms.
    """

    def __init__(self, offsets: Array, nugget: float) -> None:
        count, size = offsets.shape
        products = offsets @ offsets.T
        squares = products.diagonal()
        variance = _variance(squares) + 2.0 * nugget
        self._offsets = offsets
        self._nugget = nugget
        # Samples lie at distances from 1e-9 to 1e3. Each row is divided by its own spread to bear that.
        self._weights = variance**-0.5
        linear = offsets * self._weights[:, None]
        self._unit = 1.0 / np.abs(linear).max()
        linear *= self._unit

        system = np.zeros((count + size, count + size))
        # The centre's noise is in every change, which is why the nugget is off the diagonal too.
        system[:count, :count] = (_kernel(products) + nugget) * self._weights * self._weights[:, None]
        system[:count, count:] = linear
        system[count:, :count] = linear.T
        diagonal = system.ravel()[:: count + size + 1]
        diagonal[:count] = 1.0
        # A direction that no sample has explored gets a slope of zero and a huge variance.
        diagonal[count:] = -1e-10 * (np.sqrt(squares.min()) * self._unit * self._weights.min()) ** 2 - 1e-200
        self._lu, self._pivots, _ = dgetrf(system.T, overwrite_a=True)

    def _solve(self, right: Array) -> Array:
        solution: Array = dgetrs(self._lu, self._pivots, right)[0]
        return solution

    def derivatives(self, changes: Array) -> tuple[Array, Array, Array]:
        """For each column of `changes`: the gradient, the Hessian and the variance of its quadratic terms."""
        count, size = self._offsets.shape
        right = np.zeros((count + size, changes.shape[1]))
        right[:count] = changes * self._weights[:, None]
        solution = self._solve(right)
        coefficients = (solution[:count] * self._weights[:, None]).T
        hessian = (2.0 * coefficients[:, None, :] * self._offsets.T) @ self._offsets
        variance = np.abs((right * solution).sum(axis=0)) / max(count - size, 1)
        return self._unit * solution[count:].T, hessian, variance

    def log_determinant(self) -> float:
        """The part of the negative log-likelihood, doubled, that does not depend on the values."""
        size = self._offsets.shape[1]
        pivots = np.log(np.abs(self._lu.diagonal()) + 1e-300).sum()
        return float(pivots - 2.0 * np.log(self._weights).sum() - 2.0 * size * np.log(self._unit))

    def doubt(self, steps: Array) -> Array:
        """The variance of the change predicted for each step, against that of the quadratic terms."""
        covariance = (_kernel(self._offsets @ steps.T) + self._nugget) * self._weights[:, None]
        right = np.concatenate([covariance, self._unit * steps.T])
        prior = _variance(np.einsum("ij,ij->i", steps, steps)) + self._nugget
        doubt: Array = np.maximum(prior - (right * self._solve(right)).sum(axis=0), 0.0)
        return doubt

    def gradient_doubt(self) -> Array:
        """The covariance of the gradient, likewise."""
        count, size = self._offsets.shape
        right = np.eye(count + size, size, -count)
        return -(self._unit**2) * self._solve(right)[count:]
