"""What a value is expected to look like beyond its gradient, learnt from its own samples.

The value is read as a Taylor series about the centre, whose terms are random with mean zero. They come in
families, each with a weight. The samples say which families are at work, so a block whose inputs act apart
is learnt in about 2n calls, and a narrow valley in the coordinates of its own curvature.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache

import numpy as np

from asyncdfo._base.types import Array, Indices
from asyncdfo._dfo import settings


class Family(IntEnum):
    SQUARES = 0
    """x_i², each with a weight of its own."""
    PRODUCTS = 1
    """x_i·x_j, likewise."""
    OWN_CUBES = 2
    OWN_QUARTICS = 3
    """x_i³ and x_i⁴, in step with the weights of the squares."""
    DEGREE_2 = 4
    """All terms of one degree, in the metric of the curvature seen so far."""
    DEGREE_3 = 5
    DEGREE_4 = 6
    DEGREE_6 = 7
    OUTLIERS = 8
    """An error of each sample alone, which grows with its distance in value."""


@cache
def pairs(size: int) -> tuple[Indices, Indices]:
    """The entries of a Hessian's triangle that have weights, the diagonal first."""
    first, second = np.triu_indices(size if size <= settings.MAX_INPUTS_FOR_PRODUCT_WEIGHTS else 0, 1)
    return np.append(np.arange(size), first), np.append(np.arange(size), second)


def monomials(offsets: Array) -> Array:
    first, second = pairs(offsets.shape[1])
    return offsets[:, first] * offsets[:, second]


def _by_input(by_entry: Array, size: int) -> Array:
    first, second = pairs(size)
    return np.asarray(np.bincount(first, by_entry, size) + np.bincount(second, by_entry, size), float)


@dataclass(frozen=True, slots=True)
class Evidence:
    """For each of some terms, how many samples' worth they explain, and how many they were expected to."""

    explained: Array
    expected: Array

    def factor(self, inertia: float) -> Array:
        return (self.explained + inertia) / (self.expected + inertia)


@dataclass(frozen=True, slots=True)
class Prior:
    weights: Array
    """By family."""
    entries: Array
    """By entry of the Hessian."""
    inputs: Array
    metric: Array

    @classmethod
    def first(cls, slopes: Array) -> "Prior":
        """Before any curvature is known, an input with a steep slope is expected to have large terms."""
        slopes = np.abs(slopes) / (np.abs(slopes).max() + 1e-300)
        inputs = np.hypot(slopes, settings.MIN_FIRST_SLOPE_SHARE * np.sqrt(np.mean(slopes**2)) + 1e-300)
        inputs = (inputs / inputs.max()) ** settings.FIRST_INPUT_WEIGHT_POWER
        return cls(
            settings.FIRST_FAMILY_WEIGHTS, np.ones(len(pairs(len(slopes))[0])), inputs, np.diag(inputs)
        )

    def variances(self) -> Array:
        """Of the coefficient of each monomial, before its family's weight."""
        size = len(self.inputs)
        first, second = pairs(size)
        variances = self.entries * self.inputs[first] * self.inputs[second]
        variances[size:] *= 2.0
        return variances

    def weighted_variances(self) -> Array:
        variances, size = self.variances(), len(self.inputs)
        variances[:size] *= self.weights[Family.SQUARES]
        variances[size:] *= self.weights[Family.PRODUCTS]
        return variances

    def covariances(self, left: Array, right: Array, products: tuple[Array, Array]) -> Array:
        """Between two sets of offsets, given with their monomials, for each family of the series."""
        size, variances = len(self.inputs), self.variances()
        rows = np.sqrt(_by_input(self.weighted_variances(), size))
        reach = rows * (size / rows.sum())
        weighted, squares = products[0] * variances, products[1][:, :size]
        parts = np.empty((Family.OUTLIERS, len(left), len(right)))
        np.matmul(weighted[:, :size], squares.T, out=parts[Family.SQUARES])
        np.matmul(weighted[:, size:], products[1][:, size:].T, out=parts[Family.PRODUCTS])
        cubes = weighted[:, :size] * left * reach
        np.matmul(cubes, (squares * right).T, out=parts[Family.OWN_CUBES])
        np.matmul(cubes * left * reach, (squares * squares).T, out=parts[Family.OWN_QUARTICS])
        inner = left @ self.metric @ right.T
        np.multiply(inner, inner, out=parts[Family.DEGREE_2])
        np.multiply(parts[Family.DEGREE_2], inner, out=parts[Family.DEGREE_3])
        np.multiply(parts[Family.DEGREE_3], inner, out=parts[Family.DEGREE_4])
        np.multiply(parts[Family.DEGREE_3], parts[Family.DEGREE_3], out=parts[Family.DEGREE_6])
        return parts

    def hessian(self, offsets: Array, products: Array, coefficients: Array) -> Array:
        """Of this combination of the samples' covariances. It is symmetric to the last digit."""
        half = np.zeros(self.metric.shape)
        half[pairs(len(half))] = (coefficients @ products) * self.weighted_variances()
        stretched = offsets @ self.metric
        half += (stretched.T * (self.weights[Family.DEGREE_2] * coefficients)) @ stretched
        return np.asarray(half + half.T)

    def quadratic_slopes(self, offsets: Array, step: Array) -> Array:
        """For each sample, the gradient at this step of the quadratic terms' covariance with it."""
        variances = np.zeros(self.metric.shape)
        variances[pairs(len(step))] = self.weighted_variances()
        stretched = offsets @ self.metric
        in_metric = 2.0 * self.weights[Family.DEGREE_2] * (stretched @ step)[:, None] * stretched
        return np.asarray(offsets * ((offsets * step) @ (variances + variances.T)) + in_metric)

    def learnt(self, families: Evidence, entries: Evidence) -> "Prior":
        """One step of MacKay's iteration: each weight is multiplied by explained / expected."""
        weights = self.weights * families.factor(settings.FAMILY_PSEUDOCOUNT)

        # A factor common to all entries is left to the families' weights.
        common = (entries.expected.sum() + settings.ENTRY_PSEUDOCOUNT) / (
            entries.explained.sum() + settings.ENTRY_PSEUDOCOUNT
        )
        entries, size = Evidence(common * entries.explained, entries.expected), len(self.inputs)
        by_input = Evidence(_by_input(entries.explained, size), _by_input(entries.expected, size))
        inputs = (
            self.inputs * np.sqrt(by_input.factor(settings.INPUT_PSEUDOCOUNT))
        ) ** settings.INPUT_WEIGHT_DECAY
        by_entry = (self.entries * entries.factor(settings.ENTRY_PSEUDOCOUNT)) ** settings.ENTRY_WEIGHT_DECAY
        return Prior(weights, by_entry, inputs / inputs.max(), self.metric)

    def following(self, hessians: Array) -> "Prior":
        """Move the metric towards |H|, so that stiff directions are expected to hold the higher terms too."""
        if not (largest := np.abs(hessians).max()) > 0:
            return self
        stacked = hessians.reshape(-1, len(self.inputs)) / largest
        squares, axes = np.linalg.eigh(stacked.T @ stacked)
        shape = (axes * (np.sqrt(np.abs(squares) / squares[-1]) + settings.MIN_METRIC_EIGENVALUE)) @ axes.T
        return replace(self, metric=self.metric + settings.METRIC_LEARNING_RATE * (shape - self.metric))
