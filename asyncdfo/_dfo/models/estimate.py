"""One value's model. Each new sample refits it, and moves its prior towards the most likely one."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.models.fit import Design, Errors, Fit
from asyncdfo._dfo.models.prior import Evidence, Family, Prior


@cache
def mixtures(count: int) -> Array:
    """A few random mixtures of many values, which stand for them all when their prior is learnt."""
    if count <= settings.SKETCHES:
        return np.eye(count)
    return np.random.default_rng(0).normal(0.0, settings.SKETCHES**-0.5, (count, settings.SKETCHES))


class Estimate:
    """The gradient and Hessian of one value, or of several that share a prior.

    It alternates between `Fit` under the prior, and one step of MacKay's iteration on the prior, until the
    samples vary no more than the prior expects.
    """

    def __init__(
        self, design: Design, changes: Array, noise: Array, radius: float, previous: "Estimate | None"
    ) -> None:
        """Several columns of `changes` are one vector, with one prior. `noise` ends with the centre's."""
        count, size = design.offsets.shape
        squares = design.products[:, :size].sum(axis=1)
        sizes = np.hypot.reduce(changes, axis=1, initial=0.0)
        reach, typical = _typical(squares, sizes, size, radius)
        self.cut = np.minimum(sizes, settings.MAX_CHANGE_RATIO * typical) / np.where(sizes > 0, sizes, 1.0)
        """What is left of each sample's changes."""
        self._changes = changes * self.cut[:, None]
        self._outlier_variances = (sizes * self.cut / (typical or 1.0)) ** 3 * reach * squares
        self._design, self._noise = design, noise

        self.max_isotropic_curvature: float = previous.max_isotropic_curvature if previous else math.inf
        """The most curvature that all inputs can share, going by every sample that there has been."""
        self.spread: float
        """The changes are this many times what the prior's weights describe."""
        self.prior: Prior
        if previous is not None and previous.spread:
            self.spread, self.prior, at_least = previous.spread, previous.prior, 1
        else:
            slopes = np.linalg.lstsq(design.offsets, self._changes / (typical or 1.0))[0]
            self.spread, self.prior = typical / reach, Prior.first(np.linalg.norm(slopes, axis=1))
            at_least = min(count - size, settings.FIRST_PRIOR_UPDATES)
        if size > settings.MAX_INPUTS_FOR_PRODUCT_WEIGHTS:
            at_least = 1
        most = (
            0
            if count <= size or not typical
            else max(
                at_least,
                settings.MAX_PRIOR_UPDATES if size <= settings.MAX_INPUTS_FOR_REPEATED_UPDATES else 1,
            )
        )
        self.fit = self._fitted()
        for update in range(1, most + 1):
            surprise = self._learn()
            if update < at_least:
                self._follow_curvature()
            self.fit = self._fitted()
            if surprise < settings.MAX_SETTLED_SURPRISE and update >= at_least:
                break
        self._follow_curvature(is_linear=not most)
        if most and changes.shape[1] == 1:
            self._add_isotropic_curvature()

    def derivatives_of(self, changes: Array) -> tuple[Array, Array]:
        """The gradients and Hessians of other values with the same prior. Both are linear in the changes."""
        gradients, hessians = self.fit.derivatives(np.diag(self.cut))
        return changes.T @ gradients, np.tensordot(changes.T, hessians, 1) * (
            len(changes) > gradients.shape[1]
        )

    def _fitted(self) -> Fit:
        variances = np.minimum(self._noise / (self.spread or 1.0), 1e100) ** 2
        return Fit(
            self._design, self.prior, Errors(variances[:-1], float(variances[-1]), self._outlier_variances)
        )

    def _follow_curvature(self, *, is_linear: bool = False) -> None:
        """Take the fit's derivatives, and move the prior's metric towards that Hessian."""
        gradients, hessians = self.fit.derivatives(self._changes / (self.spread or 1.0))
        if is_linear:  # what curvature the fit has is rounding, which must not shape the prior
            hessians = np.zeros(hessians.shape)
        self.gradients, self.hessians = self.spread * gradients, self.spread * hessians
        self.prior = self.prior.following(hessians)

    def _add_isotropic_curvature(self) -> None:
        """Where the samples leave the Hessian open, take it to be c·I in place of zero.

        c is the generalized least-squares coefficient of ½‖s‖² in the changes, times the square of the share
        of them that this term explains. It errs low on purpose: a step soon corrects a curvature that is too
        low, but steps avoid a direction whose curvature is too high. It is not used if it would put any one
        sample far too high, as where one input is far stiffer than the others.
        """
        size, changes = len(self.prior.inputs), self._changes / self.spread
        isotropic = 0.5 * self._design.products[:, :size].sum(axis=1, keepdims=True)
        (own, common), (_, whole) = self.fit.inner_products(np.hstack([isotropic, changes]))
        linear = self._design.offsets @ self.gradients[0]
        shown = np.abs(self._changes[:, 0]) + np.abs(linear) + self._noise[:-1]
        self.max_isotropic_curvature = min(
            self.max_isotropic_curvature,
            settings.MAX_ISOTROPIC_OVERESTIMATE * float((shown / isotropic[:, 0]).min()),
        )
        if not (own > 0 and whole > 0):
            return
        curvature = common / own * min(common / own * common / whole, 1.0) ** 2
        if self.spread * curvature <= self.max_isotropic_curvature:
            gradients, hessians = self.fit.derivatives(changes - curvature * isotropic)
            self.gradients = self.spread * gradients
            self.hessians = self.spread * (hessians + curvature * np.eye(size))

    def _learn(self) -> float:
        """One step of MacKay's iteration. Returns the samples' variance over what the prior expected."""
        families, entries = self.fit.evidence(self._changes / self.spread)
        surprise = float(
            (families.explained.sum() + settings.FAMILY_PSEUDOCOUNT)
            / (families.expected.sum() + settings.FAMILY_PSEUDOCOUNT)
        )
        if not 0.0 < surprise < math.inf:  # rounding has swamped the evidence
            return 1.0
        prior = self.prior.learnt(
            Evidence(families.explained / surprise, families.expected),
            Evidence(entries.explained / surprise, entries.expected),
        )
        largest = float(prior.weights[: Family.OUTLIERS].max())
        self.prior = replace(
            prior,
            weights=np.clip(
                prior.weights / largest, settings.MIN_FAMILY_WEIGHT, 1.0 / settings.MIN_FAMILY_WEIGHT
            ),
        )
        self.spread *= math.sqrt(surprise * largest)
        return surprise


def _typical(squares: Array, changes: Array, size: int, radius: float) -> tuple[float, float]:
    """The squared distance of the nearest samples, and their change, both carried out to the radius."""
    near = np.argsort(squares)[: size + 1]
    reach, grown = _lower_median(squares[near]), changes[near]
    if radius**2 > reach:
        reach, grown = radius**2, grown * np.maximum(radius / np.sqrt(squares[near]), 1.0)
    return reach, _lower_median(grown[grown > 0]) if grown.any() else float(changes.max())


def _lower_median(values: Array) -> float:
    return float(np.sort(values)[(len(values) - 1) // 2])
