"""The slopes of any of a block's outputs at the answer: the audit's, or else from the calls."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from asyncdfo._audit.calls import BlockCalls, Sample
from asyncdfo._audit.regression import Derivatives
from asyncdfo._audit.regression import Kriging as Kriging
from asyncdfo._base.types import EPSILON, Array, Indices, Values
from asyncdfo._inference import settings


class Measured(NamedTuple):
    """A row for each number, and a column for each continuous input, in the user's units. NaN if unknown."""

    slopes: Array
    errors: Array
    """Of each slope. For residuals, a square matrix E: their error along a step has the norm of E @ step."""


class BlockSlopes:
    def __init__(self, calls: BlockCalls, lengths: Array, audited: Derivatives | None = None) -> None:
        """`lengths` has one for each entry of x. The audit's slopes are for a step of these."""
        self.calls, self.block, self._audited = calls, calls.block, audited
        self.entries: Indices = calls.entries[calls.continuous]
        self._lengths = lengths[self.entries]

    def of_residuals(self) -> Measured:
        calls, audited = self.calls, self._audited
        if audited is not None and audited.jacobian is not None and audited.jacobian_error is not None:
            slopes = audited.jacobian / self._lengths
            # A residual is a difference of larger numbers, whose rounding it keeps.
            size = np.linalg.norm(slopes, axis=0) @ np.abs(calls.here.x[calls.continuous])
            errors = np.maximum(audited.jacobian_error, settings.MIN_JACOBIAN_ERROR * size)
            return Measured(slopes, np.diag(errors / self._lengths))
        return self._regress(calls.residuals, float(calls.effect_noise(calls.here)[0]))

    def of_outputs(self, names: Sequence[str]) -> Measured:
        """Of their entries, one output after another."""
        found, here = self._audited_outputs(), self.calls.here.outputs
        if others := [name for name in names if name not in found]:
            ends = np.cumsum([np.size(here[name]) for name in others])[:-1]
            parts = (np.split(each, ends) for each in self.of_numbers(_joining(others), self.noise(others)))
            found |= {name: Measured(*own) for name, *own in zip(others, *parts, strict=True)}
        return Measured(*map(np.vstack, zip(*(found[name] for name in names), strict=True)))

    def _audited_outputs(self) -> dict[str, Measured]:
        if (audited := self._audited) is None:
            return {}
        names, weight = self.block.brief.outputs, self.calls.cost_weight
        ends = np.cumsum([1, *(np.size(self.calls.here.outputs[name]) for name in names)])[:-1]
        errors = settings.SLOPE_DEVIATIONS * np.sqrt(np.abs(audited.covariances.diagonal(axis1=1, axis2=2)))
        rates, logs = np.ones(len(errors)), np.array(self.block.brief.log_outputs, np.intp) + 1
        rates[logs] = np.exp(self.calls.here.values[logs])
        parts = (
            np.split(each * rates[:, None] / self._lengths, ends) for each in (audited.gradients, errors)
        )
        cost, *others = map(Measured, *parts)
        # At a kink there is no slope.
        factor = np.nan if self.calls.has_kinks else 1 / (weight or 1.0)
        found = {"cost": Measured(cost.slopes * factor, cost.errors * abs(factor))} if weight else {}
        return dict(zip(names, others, strict=True)) | found

    def noise(self, names: Sequence[str]) -> Array:
        """In each entry of these outputs: as stated, as their digits show, or as the audit measured."""
        calls, brief, found = self.calls, self.block.brief, []
        for name in names:
            seen = np.concatenate(
                [np.ravel(each.outputs[name]) for each in (calls.here, *calls.samples[-3:])]
            )
            share = max(_rounding(seen), self.measured_noise_share)
            # One number is the noise of the cost, unless no cost of the block counts.
            stated = brief.noise.get(name, 0.0 if brief.weight else brief.noise.get("cost", 0.0))
            found.append(np.maximum(share * np.abs(np.ravel(calls.here.outputs[name])), stated))
        return np.concatenate(found)

    @cached_property
    def measured_noise_share(self) -> float:
        """The noise that the audit has found in the cost or in the fitted values, over their size."""
        if self._audited is None or not self._audited.reported_noise:
            return 0.0
        misfit, here = self.block.misfit, self.calls.here
        sizes = here.values[:1]
        if misfit is not None and self.calls.is_fit:
            sizes = np.concatenate(
                [term.fitted(here.outputs) * term.rates(here.outputs) for term in misfit.terms]
            )
        share = self.calls.effect_noise(here)[0] / (np.linalg.norm(sizes) + 1e-300)
        return min(float(share), settings.MAX_NOISE_SHARE)

    def of_numbers(self, numbers: Callable[[Values], Array], noise: Array) -> Measured:
        """Of any numbers that follow from the outputs. Each is weighed by its own size."""
        base = numbers(self.calls.here.outputs)
        others = np.array([numbers(each.outputs) for each in self._nearest(2 * self.entries.size + 2)])
        sizes = np.maximum(np.abs(base), np.abs(others - base).max(axis=0)) + 1e-300
        slopes, error = self._regress(
            lambda sample: numbers(sample.outputs) / sizes, float(np.linalg.norm(noise / sizes))
        )
        return Measured(
            slopes * sizes[:, None], np.linalg.norm(error, axis=0) * sizes[:, None] / base.size**0.5
        )

    def _offsets(self, samples: Sequence[Sample]) -> Array:
        moves = np.array([each.x for each in samples]) - self.calls.here.x
        return np.asarray(moves[:, self.calls.continuous] / self._lengths)

    def comparable(self) -> list[Sample]:
        """The calls that have the answer's discrete inputs, its own among them."""
        here, discrete = self.calls.here, list(self.block.scaling.grids)
        return [each for each in self.calls.samples if np.array_equal(each.x[discrete], here.x[discrete])]

    def _nearest(self, count: int) -> list[Sample]:
        samples = self.comparable()
        return [samples[n] for n in np.argsort(np.linalg.norm(self._offsets(samples), axis=1))[:count]]

    def _regress(self, numbers: Callable[[Sample], Array], noise: float) -> Measured:
        """The slopes come from the n best differences. Further calls take off their curvature."""
        base, size = numbers(self.calls.here), self.entries.size
        samples = [each for each in self.comparable() if not np.array_equal(each.x, self.calls.here.x)]
        unknown = Measured(np.full((base.size, size), np.nan), np.full((size, size), np.nan))
        if not 0 < size <= len(samples):
            return unknown
        offsets = self._offsets(samples)
        distances = np.linalg.norm(offsets, axis=1)
        some = np.argsort(np.abs(np.log(distances / settings.TYPICAL_DISTANCE)))[: size + 2]
        rate = np.median([np.linalg.norm(numbers(samples[n]) - base) / distances[n] for n in some])
        share = max(noise / (rate + noise + 1e-300), EPSILON)
        # A difference over the distance d errs by about share / d + d.
        merits = offsets / (share + distances**2)[:, None]
        triangle, order = linalg.qr(merits.T, mode="r", pivoting=True)
        if abs(triangle[size - 1, size - 1]) < settings.MIN_DIFFERENCE_MERIT:
            return unknown
        rest = order[size:][np.argsort(distances[order[size:]], kind="stable")]
        bends = (distances[rest] ** 2 > settings.MIN_BEND_NOISE_RATIO * share) & (distances[rest] < 1.0)
        chosen = np.append(order[:size], rest[bends][: min(2 * size + 4, settings.MAX_CURVATURE_CALLS)])
        fit = Kriging(offsets[chosen], np.array([numbers(samples[n]) for n in chosen]) - base, noise)
        variances, axes = np.linalg.eigh(fit.covariance)
        error = settings.SLOPE_DEVIATIONS * np.sqrt(np.abs(variances))[:, None] * axes.T
        return Measured(fit.gradient.T / self._lengths, error / self._lengths)


def _joining(names: Sequence[str]) -> Callable[[Values], Array]:
    return lambda outputs: np.concatenate([np.ravel(outputs[name]) for name in names])


def _rounding(numbers: Array) -> float:
    """The share of a number that its last digit may hide, by the longest of some that are printed alike."""
    some = numbers[:: -(-numbers.size // 32) or 1]
    if np.abs(some).max(initial=0.0) < 1e38 and np.array_equal(some.astype(np.float32), some):
        least = float(np.finfo(np.float32).eps)
    else:
        least = EPSILON
    digits = max(
        (len(np.format_float_scientific(abs(n), trim="-").split("e")[0]) - 1 for n in some), default=0
    )
    return float(np.clip(10.0**-digits, least, settings.MAX_NOISE_SHARE))
