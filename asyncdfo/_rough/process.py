"""Gaussian processes that learn how much of a value is trend, and how much is roughness.

The trend has a Matérn 5/2 kernel with a rate for each input, plus a plane. Each sample has an error of its
own, which is the roughness, and one that grows with its distance in value, which lets a cliff or a steep far
slope go unexplained. All of these follow the samples' likelihood, by a few steps for each new sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.special import erfcx

from asyncdfo._base.types import Array, Mask
from asyncdfo._rough import settings

_JITTER = 1e-11
_MAX_CHANGE = 1e6
"""In typical changes."""


def _matern(distances: Array) -> Array:
    return np.asarray((1.0 + distances + distances**2 / 3.0) * np.exp(-distances))


def _inverse_root(covariance: Array) -> Array:
    """The inverse of the Cholesky factor."""
    for jitter in (0.0, 1e-8, 1e-4):
        root, failed = dpotrf(covariance + jitter * np.diag(covariance.diagonal()), lower=True)
        if not failed:
            return np.asarray(dtrtri(root, lower=True)[0])
    raise np.linalg.LinAlgError("the samples' covariance is not positive definite")


@dataclass(frozen=True)
class Posterior:
    """Of one or more columns that share a kernel. Offsets are from the centre."""

    samples: Array
    """In units."""
    unit: float
    rates: Array
    inverse_root: Array
    weights: Array
    sizes: Array
    """The standard deviation of each column's trend."""
    roughness_share: float
    """Of the trend's variance."""
    unexplained: Array
    """What is left of each sample's change as too far off to be trend or roughness."""

    def predict(self, offsets: Array, doubt: float = settings.DOUBT_SHARE) -> tuple[Array, Array]:
        """The mean and the standard deviation of a call at each offset, by column."""
        points, size = offsets / self.unit, offsets.shape[1]
        left, right = points * self.rates, self.samples * self.rates
        squares = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2.0 * left @ right.T
        cross = _matern(np.sqrt(squares.clip(min=0.0))) + 1.0 + points @ self.samples.T / size
        variances = 2.0 + (points**2).sum(axis=1) / size - ((cross @ self.inverse_root.T) ** 2).sum(axis=1)
        spreads = np.sqrt(doubt**2 * variances.clip(min=0.0) + self.roughness_share)
        return cross @ self.weights, spreads[:, None] * self.sizes


class Learner:
    """Holds one kernel's parameters from fit to fit: the logarithms of the rates, then of the two errors."""

    def __init__(self, size: int, roughness: float | None = None) -> None:
        """`roughness` is the logarithm to expect, if that is not the usual."""
        first = settings.FIRST_ROUGHNESS if roughness is None else roughness
        self._logs = np.append(np.zeros(size), [first, settings.USUAL_ROUGHNESS])
        self._usual = np.array(
            [settings.USUAL_ROUGHNESS if roughness is None else roughness, settings.USUAL_ROUGHNESS]
        )
        self._steps, self._slopes = np.full(size + 2, 0.3), np.zeros(size + 2)
        self._unit = 0.0

    def regress(self, offsets: Array, changes: Array, unit: float) -> Posterior:
        """`changes` has a column for each value. `unit` is the samples' typical distance."""
        sizes = np.hypot.reduce(changes, axis=1, initial=0.0)
        typical = (
            float(np.quantile(sizes[sizes > 0], settings.TYPICAL_CHANGE_QUANTILE)) if sizes.any() else 1.0
        )
        cut = np.minimum(1.0, _MAX_CHANGE * typical / (sizes + 1e-300))
        return self._fit(offsets / unit, unit, changes * cut[:, None] / typical, typical, None)

    def classify(self, offsets: Array, is_good: Mask, unit: float) -> Posterior:
        """Of a hidden value that is positive where calls are good."""
        signs = np.where(is_good, 1.0, -1.0)
        return self._fit(offsets / unit, unit, np.zeros((len(signs), 1)), 1.0, _Signs(signs))

    def _fit(
        self, points: Array, unit: float, changes: Array, typical: float, signs: "_Signs | None"
    ) -> Posterior:
        size = points.shape[1]
        steps = settings.LEARNING_STEPS if self._unit else settings.FIRST_LEARNING_STEPS
        # Over a shorter distance a trend is smoother, though a rough one is less so than it would seem.
        self._logs[:size] += 0.5 * np.log(unit / (self._unit or unit))
        self._unit = unit
        squares, plane = (points[:, None] - points) ** 2, 1.0 + points @ points.T / size
        far_off = np.linalg.norm(changes, axis=1) ** 3
        for step in range(steps + 1):
            rates, (roughness, outlying) = (
                5.0 * np.exp(2.0 * self._logs[:size]) / size,
                np.exp(self._logs[size:]),
            )
            distances = np.sqrt(squares @ rates)
            covariance = _matern(distances) + plane + np.diag(roughness + outlying * far_off + _JITTER)
            if signs is not None:
                changes, errors = signs.as_values(covariance)
                covariance += np.diag(errors)
            inverse_root = _inverse_root(covariance)
            precision = inverse_root.T @ inverse_root
            weights = precision @ changes
            variances = np.ones(1) if signs else np.maximum((changes * weights).mean(axis=0), 1e-30)
            if step < steps:
                # The likelihood's slope along a parameter is half the sum of this times the kernel's.
                surprise = weights @ weights.T / variances.sum() - precision
                by_rate = (surprise * (1.0 + distances) * np.exp(-distances)).ravel() @ squares.reshape(
                    -1, size
                )
                by_error = roughness * surprise.trace(), outlying * surprise.diagonal() @ far_off
                usual = settings.USUAL_EDGE_RATE if signs else settings.USUAL_RATE
                self._climb(0.5 * np.append(-by_rate * rates / 3.0, by_error), usual)
        unexplained = typical * outlying * far_off[:, None] * weights
        sizes = typical * np.sqrt(variances)
        return Posterior(
            points, unit, np.sqrt(rates), inverse_root, typical * weights, sizes, roughness, unexplained
        )

    def _climb(self, slopes: Array, usual_rate: float) -> None:
        """One step up the likelihood and the priors."""
        rates, errors = self._logs[:-2], self._logs[-2:]
        pull = settings.RATE_PULL * (rates - rates.mean())
        pull += settings.MEAN_RATE_PULL * (rates.mean() - usual_rate) / rates.size
        slopes = slopes - np.append(pull, settings.ROUGHNESS_PULL * (errors - self._usual))
        factors = np.where(slopes * self._slopes > 0, settings.STEP_GROWTH, settings.STEP_SHRINK)
        most = np.repeat([settings.MAX_RATE_STEP, settings.MAX_ROUGHNESS_STEP], [rates.size, 2])
        self._steps, self._slopes = (factors * self._steps).clip(settings.MIN_STEP, most), slopes
        logs = self._logs + self._steps * np.sign(np.nan_to_num(slopes))
        self._logs = np.append(
            logs[:-2].clip(*settings.RATE_RANGE), logs[-2:].clip(*settings.ROUGHNESS_RANGE)
        )


class _Signs:
    """Samples of which only the sign is known, by Minka's expectation propagation."""

    def __init__(self, signs: Array) -> None:
        self._signs = signs
        self._precisions, self._pulls = np.zeros((2, signs.size))

    def as_values(self, covariance: Array) -> tuple[Array, Array]:
        """The values, and the variances of their errors, that would teach as much as the signs do."""
        signs, damping = self._signs, settings.PROPAGATION_DAMPING
        for _ in range(settings.PROPAGATIONS if self._precisions.any() else settings.FIRST_PROPAGATIONS):
            roots = np.sqrt(self._precisions)
            factor = dpotrf(np.eye(signs.size) + covariance * roots * roots[:, None], lower=True)[0]
            known = solve_triangular(factor, roots[:, None] * covariance, lower=True, check_finite=False)
            variances = np.maximum(covariance.diagonal() - (known**2).sum(axis=0), 1e-12)
            means = covariance @ self._pulls - known.T @ (known @ self._pulls)
            # Each sample as the others predict it, and then cut off at zero.
            others = np.maximum(1.0 / variances - self._precisions, 1e-3)
            pulls = means / variances - self._pulls
            margins = signs * pulls / np.sqrt(others)
            hazards = np.sqrt(2.0 / np.pi) / erfcx(-margins / np.sqrt(2.0))
            cut_means = pulls / others + signs * hazards / np.sqrt(others)
            cut_variances = np.clip(1.0 - hazards * (margins + hazards), 1e-3, 1.0) / others
            self._precisions += damping * (1.0 / cut_variances - others - self._precisions)
            self._precisions = self._precisions.clip(1e-6, 1e8)
            self._pulls += damping * (cut_means / cut_variances - pulls - self._pulls)
        return (self._pulls / self._precisions)[:, None], 1.0 / self._precisions
