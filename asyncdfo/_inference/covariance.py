"""The covariance of fitted parameters, from Jacobians that are known only so well. No I/O, no names."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from asyncdfo._base.types import Array, Indices, Mask

DOUBT = 2.0
"""An effect within this many times the Jacobian's error may be nothing but that error."""
FINEST = 1e-10
"""Of columns of length one: no difference of double-precision calls is more accurate."""
PINNED = 1e-8
"""A parameter that the active limits let move by less than this share of a unit step is held by them."""


@dataclass(frozen=True)
class Part:
    """Residuals of one block that share a variance, with the block's weight in the objective."""

    columns: Indices
    jacobian: Array
    residuals: Array
    weight: float
    has_sigma: bool
    huber: float | None


class Estimate(NamedTuple):
    factor: Array
    """The covariance is factor @ factor.T. NaN if the variance of the residuals is unknown."""
    inverse: Array
    """The same for the pseudo-inverse of JᵀJ."""
    null: Array
    """Steps that change no residual, each so long that the Jacobian's error could hide a change of one."""
    norms: Array
    """Of the Jacobian's columns."""
    pinned: Mask
    freedom: int
    variance: float
    """Of the residuals that have no sigma, or NaN."""

    @property
    def covariance(self) -> Array:
        return self.factor @ self.factor.T

    @property
    def undetermined(self) -> Mask:
        return self.leaves_open(np.eye(self.norms.size), np.zeros((1, self.norms.size))) & ~self.pinned

    def leaves_open(self, slopes: Array, errors: Array) -> Mask:
        """For each row of slopes, whether the data leave its quantity undetermined.

        Error alone tilts a null step towards every quantity, but adds less than that one's own variance.
        """
        beyond_error = (np.abs(slopes @ self.null) - DOUBT * errors @ np.abs(self.null)).clip(min=0.0)
        return np.asarray((beyond_error**2).sum(axis=1) > ((slopes @ self.inverse) ** 2).sum(axis=1))

    def stretched(self, lengths: Array) -> "Estimate":
        """Of the parameters times these."""
        factor, inverse, null = (each * lengths[:, None] for each in (self.factor, self.inverse, self.null))
        return self._replace(factor=factor, inverse=inverse, null=null, norms=self.norms / lengths)


def estimate(
    parts: Sequence[Part], error: Array, directions: Array | None, on_bound: Sequence[int] = ()
) -> Estimate:
    """The Jacobian's error along a step is the norm of `error @ step`. A vector stands for a diagonal.

    `directions` are orthonormal, and span the steps that active limits allow. They leave `on_bound` at rest.
    """
    size, error = error.shape[-1], error if error.ndim == 2 else np.diag(error)
    # Only J'J matters, so a block's triangle stands for its rows, however many they are.
    triangles = [np.sqrt(part.weight) * _triangle(part.jacobian) for part in parts]
    ends = np.cumsum([len(triangle) for triangle in triangles])
    stacked = np.zeros((max(ends[-1], size), size))
    for part, triangle, end in zip(parts, triangles, ends, strict=True):
        stacked[end - len(triangle) : end, part.columns] = triangle
    norms = np.linalg.norm(stacked, axis=0)
    seen = norms > DOUBT * np.linalg.norm(error, axis=0)
    norms = np.where(seen, norms, 1.0)
    stacked *= seen / norms
    basis = np.eye(size) if directions is None else np.linalg.qr(directions * norms[:, None])[0]
    left, values, right = _svd(stacked @ basis)
    steps = basis @ right.T
    error = seen * error / norms
    sure = values > _doubt(steps, error)
    inverse = steps[:, sure] / values[sure]
    # A parameter may only have drifted to its bound. If others can make up for it, the bound settles nothing.
    away = np.eye(size)[:, list(on_bound)]
    away -= inverse @ (left[:, sure].T @ (stacked @ away))
    idle = np.linalg.norm(stacked @ away, axis=0) <= _doubt(away, error)
    null = np.hstack([steps[:, ~sure], away[:, idle]])
    null /= _doubt(null, error) * norms[:, None]
    pinned = np.zeros(size, bool) if directions is None else np.linalg.norm(directions, axis=1) < PINNED

    rows = np.split(left[: ends[-1], sure], ends[:-1])
    variances, variance = _variances(parts, [float((each**2).sum()) for each in rows])
    middle = np.vstack([np.sqrt(level) * each for level, each in zip(variances, rows, strict=True)])
    inverse /= norms[:, None]
    factor = inverse @ (_triangle(middle) if np.isfinite(middle).all() else middle).T
    freedom = sum(part.residuals.size for part in parts) - int(sure.sum())
    return Estimate(factor, inverse, null, norms, pinned, freedom, variance)


def _doubt(steps: Array, error: Array) -> Array:
    """The effect of each step that error alone could account for."""
    return np.asarray(np.maximum(DOUBT * np.linalg.norm(error @ steps, axis=0), FINEST))


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The quick driver fails to converge on a rare matrix, and a finished run must not end on that."""
    try:
        return linalg.svd(matrix, full_matrices=False)
    except linalg.LinAlgError:
        return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def _triangle(jacobian: Array) -> Array:
    return np.asarray(np.linalg.qr(jacobian, mode="r")) if len(jacobian) > jacobian.shape[1] else jacobian


def _variances(parts: Sequence[Part], leverages: Sequence[float]) -> tuple[list[float], float]:
    """Of each part's weighted residuals, and the one that is estimated for those without a sigma."""
    pooled = {}
    for kind in {(part.has_sigma, part.huber is None) for part in parts}:
        alike = [n for n, part in enumerate(parts) if (part.has_sigma, part.huber is None) == kind]
        pooled[kind] = _scatter([parts[n] for n in alike], sum(leverages[n] for n in alike))
    variances = []
    for part in parts:
        level = pooled[part.has_sigma, part.huber is None]
        if part.has_sigma:
            # Where there are outliers, sigma is only the least that the scatter can be.
            level = part.weight if part.huber is None else float(np.fmax(level, part.weight))
        variances.append(level)
    return variances, pooled.get((False, True), pooled.get((False, False), np.nan))


def _scatter(parts: Sequence[Part], leverage: float) -> float:
    """The residual variance. With outliers it is Huber's (Robust Statistics, 1981, section 7.6)."""
    squares = inside = count = 0.0
    for part in parts:
        limit = np.inf if part.huber is None else part.huber
        squares += part.weight * float((part.residuals.clip(-limit, limit) ** 2).sum())
        inside += int((np.abs(part.residuals) <= limit).sum())
        count += part.residuals.size
    if count - leverage < 0.5 or not inside:
        return np.nan
    share = inside / count
    correction = 1 + leverage / count * (1 - share) / share
    return (correction / share) ** 2 * squares / (count - leverage)
