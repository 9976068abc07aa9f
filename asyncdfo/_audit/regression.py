"""Each block's slopes and curvatures at the answer, from its differences and its calls further off.

Each value is a Gaussian process with a free linear term, whose higher terms are as small as the calls allow.
So a direction has only the curvature that calls have proved. The differences set the slopes, and the
curvature removes their bias.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls, Sample
from asyncdfo._audit.slopes import Differences
from asyncdfo._base.types import EPSILON, Array


@dataclass(frozen=True)
class Derivatives:
    """In the block's continuous inputs, each divided by its length."""

    gradients: Array
    """Shape (values, inputs)."""
    hessians: Array
    covariances: Array
    """Of each gradient."""
    noise: Array
    known_hessian: Array | None = None
    """For a fit, 2·JᵀJ: the part of the cost's Hessian that `hessians` leaves out."""
    jacobian: Array | None = None
    jacobian_error: Array | None = None
    cuts: Array | None = None
    """For a cost with kinks, rows (offset, slopes) of planes below it. Its gradient is then zero."""
    output_cuts: Array | None = None
    """The planes of such a block's outputs, as `Cuts.of_outputs` gives them."""
    reported_noise: float = 0.0
    """In the cost, unless it is only that of the arithmetic."""
    misfits: Array | float = 0.0
    """For each value, as `Kriging` has it."""


def derivatives(differences: Differences, lengths: Array) -> Derivatives:
    block, axes = differences.block, differences.block.continuous
    here, own = block.here, lengths[block.entries[axes]]
    count, size = here.values.size, axes.size
    if not size:
        return Derivatives(
            np.zeros((count, 0)), np.zeros((count, 0, 0)), np.zeros((count, 0, 0)), block.noise(here)
        )
    samples = [differences.forward[axis] for axis in axes.tolist()]
    is_rough = block.is_rough or bool(
        np.any(block.measured_noise) and (differences.steps[axes] / own).min() >= settings.MIN_ROUGH_STEP
    )
    samples += differences.beside
    if not differences.has_pairs:
        samples += _around(block, own) if is_rough else _further_off(differences, own)
    samples = list({id(sample): sample for sample in samples}.values())
    offsets = (np.array([sample.x for sample in samples]) - here.x)[:, axes] / own
    changes = np.array([sample.values for sample in samples]) - here.values
    # The inputs are rounded too, which matters where they are counted from a far origin.
    reach = np.abs(here.x[axes]) / own / np.abs(offsets[:size]).max(axis=1)
    noise = np.maximum(block.noise(here), EPSILON * reach @ np.abs(changes[:size]))
    if block.is_fit:
        residuals, huber = block.residuals(here), block.block.misfit and block.block.misfit.huber
        moves = np.array([block.residuals(sample) for sample in samples]) - residuals
        clipped = residuals.clip(-huber, huber) if huber else residuals
        changes[:, 0] = 2.0 * block.cost_weight * moves @ clipped
    found = _of_values(offsets, changes, noise, is_rough=is_rough)
    if not block.is_fit:
        return Derivatives(found[0], found[1], found[2], noise, misfits=found[3])
    units, used = np.ones(size), np.ones(len(samples), bool)
    if block.is_rough:
        # Its steps have equal effects, so they are a better guide to the higher terms than the lengths are.
        units = differences.steps[axes] / own / settings.LONG_STEP
        used = np.linalg.norm(offsets / units, axis=1) <= settings.MAX_CURVATURE_DISTANCE
        used[:size] = True
    level = float(block.effect_noise(here)[0])
    of_residuals = Kriging(offsets[used] / units, moves[used], level, is_rough=is_rough)
    jacobian = of_residuals.gradient.T / units
    stiff = jacobian[clipped == residuals]
    error = 3.0 * np.sqrt(np.abs(of_residuals.covariance.diagonal())) / units
    return Derivatives(
        found[0], found[1], found[2], noise, 2.0 * block.cost_weight * stiff.T @ stiff, jacobian, error
    )


def _of_values(offsets: Array, changes: Array, noise: Array, *, is_rough: bool) -> list[Array]:
    """The gradients, Hessians, covariances and misfits. Many outputs share one fit, each in its own size."""
    separate = len(noise) if len(noise) <= settings.MAX_OUTPUTS_WITH_OWN_FITS + 1 else 1
    fits = [_smooth_fit(offsets, changes[:, k], noise[k], is_rough) for k in range(separate)]
    names = "gradient", "hessian", "covariance", "misfit"
    found = [np.array([getattr(fit, name) for fit in fits]) for name in names]
    if separate == len(noise):
        return found
    sizes = np.abs(changes[:, 1:]).max(axis=0)
    weights, root = (sizes > 0) / (sizes + 1e-300), math.sqrt(sizes.size)
    shared = _smooth_fit(
        offsets, changes[:, 1:] * weights, float(np.median(noise[1:] * weights)) * root, is_rough
    )
    sizes = sizes[:, None, None]
    rest = shared.gradient.T * sizes[:, 0], shared.hessian * sizes, shared.covariance * (sizes / root) ** 2
    misfits = np.full(len(sizes), shared.misfit)
    return [np.concatenate(pair) for pair in zip(found, (*rest, misfits), strict=True)]


def _smooth_fit(offsets: Array, changes: Array, noise: float, is_rough: bool) -> "Kriging":
    """One call beyond a jump or a pole spoils all curvatures and slopes, so farther calls may be left out.

    The fit keeps the misfit of all calls.
    """
    fit = first = Kriging(offsets, changes, noise, is_rough=is_rough)
    count, size = offsets.shape
    while fit.misfit > settings.MAX_MISFIT and not is_rough:
        count = (count + size) // 2
        fit = Kriging(offsets[:count], changes[:count], noise)
    fit.misfit = first.misfit
    return fit


def _further_off(differences: Differences, lengths: Array) -> list[Sample]:
    block: BlockCalls = differences.block
    offsets, axes = np.array([sample.x for sample in block.samples]) - block.here.x, block.continuous
    scaled = offsets[:, axes] / lengths
    steps = np.abs([differences.offset(axis) for axis in axes.tolist()]) / lengths
    steps = np.where(np.isin(axes, list(differences.borrowed)), differences.steps[axes] / lengths, steps)
    nearest = np.maximum(
        settings.MIN_CURVATURE_STEPS * steps, np.minimum(settings.MIN_CURVATURE_DISTANCE, 100.0 * steps)
    )
    distances = np.linalg.norm(scaled, axis=1)
    serves = (np.abs(scaled) >= nearest).any(axis=1) & (distances <= settings.MAX_CURVATURE_DISTANCE)
    serves &= ~np.delete(offsets, axes, axis=1).any(axis=1)
    most = min(settings.CURVATURE_CALLS_PER_INPUT * (axes.size + 2), settings.MAX_CURVATURE_CALLS)
    places = np.flatnonzero(serves)
    return [block.samples[place] for place in places[np.argsort(distances[places], kind="stable")[:most]]]


def _around(block: BlockCalls, lengths: Array) -> list[Sample]:
    """Under roughness every call helps to average it out. They are taken evenly from the near to the far."""
    offsets, axes = np.array([sample.x for sample in block.samples]) - block.here.x, block.continuous
    distances = np.linalg.norm(offsets[:, axes] / lengths, axis=1)
    serves = (distances > 0) & (distances <= settings.MAX_CURVATURE_DISTANCE)
    places = np.flatnonzero(serves & ~np.delete(offsets, axes, axis=1).any(axis=1))
    places = places[np.argsort(distances[places], kind="stable")]
    return [block.samples[n] for n in places[:: -(-places.size // settings.MAX_CURVATURE_CALLS) or 1]]


def _likeliest(most: float, own: Array, errors: Array, left: Array) -> float:
    """The variance, up to `most`, under which a kernel and the errors explain the contrasts best."""
    if not np.isfinite([own, errors]).all():
        raise ArithmeticError("the calls' values have overflowed")
    variances, axes = linalg.eigh(own, errors)
    squares = ((axes.T @ left) ** 2).sum(axis=1)
    options = most * np.logspace(-16.0, 0.0, 49)
    expected = 1.0 + options[:, None] * variances.clip(min=0.0)
    return float(options[(np.log(expected) + squares / expected).sum(axis=1).argmin()])


class Kriging:
    """Kriging of one value's changes, or of a vector's. The first n offsets are the differences."""

    def __init__(self, offsets: Array, changes: Array, noise: float, *, is_rough: bool = False) -> None:
        """Where the values are rough, near calls show only that, and must not pass it off as curvature."""
        count, size = offsets.shape
        columns = changes.reshape(count, -1)
        inner, ratio = offsets @ offsets.T, settings.HIGHER_TERM_RATIO**2
        kernel = (
            inner**2
            + offsets**2 @ (offsets**2).T
            + ratio * inner**3
            + np.diag(ratio**2 * inner.diagonal() ** 4)
        )
        # What is left of the other calls' changes, once the differences' plane is taken off.
        plane = np.linalg.solve(offsets[:size], np.eye(size))
        contrast = np.hstack([-offsets[size:] @ plane, np.eye(count - size)])
        unit = float(np.abs(columns).max()) or 1.0
        left, errors = contrast @ columns / unit, max(noise / unit, EPSILON) ** 2 * (np.eye(count) + 1.0)
        own = contrast @ kernel @ contrast.T
        sizes = np.einsum("ij,ij->i", left, left) / (own.diagonal() + 1e-300)
        slopes = float(np.abs(plane @ columns[:size]).max()) / unit
        variance = float(np.mean(sizes)) if count > size else slopes**2
        if is_rough and count > size:
            variance = _likeliest(variance, own, contrast @ errors @ contrast.T, left)
        covariance = variance * kernel + errors
        gain = np.zeros((count - size, count))
        if count > size:
            middle = contrast @ covariance @ contrast.T
            weights = (middle.diagonal() + 1e-300) ** -0.5
            regular = middle * weights * weights[:, None] + 1e-10 * np.eye(count - size)
            gain = weights[:, None] * np.linalg.solve(regular, weights[:, None] * contrast)
        precision = contrast.T @ gain
        estimator = plane @ (np.eye(size, count) - covariance[:size] @ precision)
        self.gradient: Array = (estimator @ columns).reshape(size, *changes.shape[1:])
        self.covariance: Array = unit**2 * estimator @ covariance @ estimator.T
        self.misfit = float(np.sum(left * (gain @ columns))) / unit / max(count - size, 1)
        """The calls' mean squared departure from a smooth function, in deviations of what is expected."""
        self._offsets, self._changes, self._weights = offsets, changes, variance * precision

    @cached_property
    def hessian(self) -> Array:
        """Of the value, or of each entry of the vector."""
        offsets = self._offsets
        squares = offsets[:, :, None] * offsets[:, None, :] * (1.0 + np.eye(offsets.shape[1]))
        return np.asarray(2.0 * np.tensordot((self._weights @ self._changes).T, squares, 1))
