"""The gradient and Hessian that best explain one value's samples, near and far.

The function is read as a Taylor series about the centre. The linear term is free, and the higher terms are as
small as the samples allow. With quadratic terms alone this is minimum-norm interpolation. The cubic and
quartic terms let far samples teach curvature without bending the gradient. Read as a Gaussian process, the
same fit says how likely its own settings are and where it is least sure, and noise makes it a regression.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from asyncdfo._base.types import Array, Indices

# The variances of the cubic, the quartic and all higher terms, against the quadratic ones.
CUBIC = 1.0
QUARTIC = 0.5
REMAINDER = 0.001
# Keeps the system regular when the near samples alone determine a quadratic.
JITTER = 1e-12
# The higher terms measure each input by this power of its relevance.
METRIC = 0.25


@cache
def _pairs(size: int) -> tuple[Indices, Indices, Array]:
    first, second = np.triu_indices(size)
    return first, second, np.where(first == second, 1.0, 2.0)


@dataclass(frozen=True, slots=True)
class Products:
    """The two inner products of offsets that the covariance is made of, or their diagonals."""

    linear: Array
    quadratic: Array

    def covariance(self, length: float) -> Array:
        linear = self.linear / length**2
        return self.quadratic * (1.0 + linear * (CUBIC + QUARTIC * linear))

    def variance(self, length: float) -> Array:
        remainder = self.quadratic * REMAINDER * (self.linear / length**2) ** 3
        return self.covariance(length) * (1.0 + JITTER) + remainder


class Design:
    """Offsets from the centre, which is not among them, and the expected square of each Hessian entry."""

    def __init__(self, offsets: Array, relevance: Array) -> None:
        self.offsets, self.relevance = offsets, relevance
        self._first, self._second, multiplicity = _pairs(offsets.shape[1])
        self._spread = np.sqrt(relevance[self._first, self._second] * multiplicity)
        metric = relevance.diagonal() ** METRIC
        self._metric = metric * (len(metric) / metric.sum())
        self._monomials = self._monomials_of(offsets)
        self.products = Products((offsets * self._metric) @ offsets.T, self._monomials @ self._monomials.T)
        self.squares = Products(self.products.linear.diagonal(), self.products.quadratic.diagonal())

    def _monomials_of(self, offsets: Array) -> Array:
        return offsets[:, self._first] * offsets[:, self._second] * self._spread

    def hessian(self, coefficients: Array) -> Array:
        """Of the quadratic terms of this combination of the samples. It is symmetric to the last digit."""
        triangle = np.zeros(self.relevance.shape)
        triangle[self._first, self._second] = (coefficients @ self._monomials) * self._spread
        return triangle + triangle.T

    def against(self, steps: Array) -> tuple[Products, Products]:
        """The products of the offsets with these steps, and of each step with itself."""
        stretched, monomials = steps * self._metric, self._monomials_of(steps)
        cross = Products(self.offsets @ stretched.T, self._monomials @ monomials.T)
        return cross, Products((stretched * steps).sum(axis=1), (monomials**2).sum(axis=1))


class Fit:
    """`length` is the distance over which the curvature changes, and `nugget` the noise's variance against
    that of the quadratic terms.
    """

    def __init__(self, design: Design, changes: Array, length: float, nugget: float) -> None:
        count, size = design.offsets.shape
        self.design, self.length, self.nugget = design, length, nugget
        # Samples lie at distances from 1e-9 to 1e3. Each row is divided by its own spread to bear that.
        weights = self._weights = (design.squares.variance(length) + (2.0 * nugget + 1e-200)) ** -0.5
        linear = design.offsets * weights[:, None]
        reach = np.abs(linear).max(axis=1)
        self._unit = 1.0 / float(reach.max())
        linear *= self._unit

        system = np.zeros((count + size, count + size))
        # The centre's noise is in every change, which is why the nugget is off the diagonal too.
        system[:count, :count] = (design.products.covariance(length) + nugget) * weights * weights[:, None]
        system[:count, count:] = linear
        system[count:, :count] = linear.T
        diagonal = system.ravel()[:: count + size + 1]
        diagonal[:count] = 1.0
        # A direction that no sample has explored gets a slope of zero and a huge variance.
        diagonal[count:] = -1e-14 * (reach.min() * self._unit) ** 2
        self._lu, self._pivots, _ = dgetrf(system.T, overwrite_a=True)

        right = np.zeros(count + size)
        right[:count] = changes * weights
        self._solution = self._solve(right)
        self.freedom: int = count - size
        """The samples beyond those that the gradient takes."""
        self.variance = abs(float(right @ self._solution)) / max(self.freedom, 1) + 1e-300
        """Of the quadratic terms."""

    def _solve(self, right: Array) -> Array:
        solution: Array = dgetrs(self._lu, self._pivots, right)[0]
        return solution

    def derivatives(self) -> tuple[Array, Array]:
        count = len(self._weights)
        return self._unit * self._solution[count:], self.design.hessian(
            self._solution[:count] * self._weights
        )

    def misfit(self) -> float:
        """Twice the negative log-likelihood, up to a constant."""
        pivots = np.log(np.abs(self._lu.diagonal()) + 1e-300).sum()
        scaling = np.log(self._weights).sum() + self.design.offsets.shape[1] * math.log(self._unit)
        return self.freedom * math.log(self.variance) + float(pivots - 2.0 * scaling)

    def doubt(self, steps: Array) -> Array:
        """The variance of the change predicted for each step, against that of the quadratic terms."""
        cross, squares = self.design.against(steps)
        covariance = (cross.covariance(self.length) + self.nugget) * self._weights[:, None]
        right = np.concatenate([covariance, self._unit * steps.T])
        explained = (right * self._solve(right)).sum(axis=0)
        doubt: Array = np.maximum(squares.variance(self.length) + self.nugget - explained, 0.0)
        return doubt

    def gradient_doubt(self) -> Array:
        """The covariance of the gradient, likewise."""
        count, size = self.design.offsets.shape
        return -(self._unit**2) * self._solve(np.eye(count + size, size, -count))[count:]
