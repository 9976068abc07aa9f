"""One value's model. Each new sample refits it, and moves its prior towards the most likely one."""

import math
from dataclasses import replace

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.models.fit import Design, Errors, Fit
from asyncdfo._dfo.models.prior import FAINTEST, FAMILY_INERTIA, WIDEST, Evidence, Family, Prior

SURPRISE = 1.3
"""While the samples are this much rougher than the prior expects, it goes on learning."""
LESSONS, FIRST_LESSONS = 3, 10
"""The most times that it does so for a new sample, and how often it learns from many at once."""
WILDEST = 1e30
"""A change is cut at this many times the typical one, which keeps its powers within range."""
OVERRATED = 30.0
"""A bowl is refuted by one sample that it would put this many times too high. Chance seldom does that."""
QUICK = 20
"""With more inputs than this, lessons are dear, and a sample gets one."""


class Estimate:
    def __init__(
        self, design: Design, changes: Array, noise: Array, radius: float, previous: "Estimate | None"
    ) -> None:
        """Several columns of `changes` are one vector, with one prior. `noise` ends with the centre's."""
        count, size = design.offsets.shape
        squares = design.products[:, :size].sum(axis=1)
        sizes = np.hypot.reduce(changes, axis=1, initial=0.0)
        reach, typical = _typical(squares, sizes, size, radius)
        self.cut = np.minimum(sizes, WILDEST * typical) / np.where(sizes > 0, sizes, 1.0)
        """What is left of each sample's changes."""
        self._changes = changes * self.cut[:, None]
        self._outlying = (sizes * self.cut / (typical or 1.0)) ** 3 * reach * squares
        self._design, self._noise = design, noise

        self.roundest: float = previous.roundest if previous else math.inf
        """The most curvature that all inputs can share, going by every sample that there has been."""
        self.spread: float
        """The changes are this many times what the prior's weights describe."""
        self.prior: Prior
        if previous is not None and previous.spread:
            self.spread, self.prior, at_least = previous.spread, previous.prior, 1
        else:
            slopes = np.linalg.lstsq(design.offsets, self._changes / (typical or 1.0))[0]
            self.spread, self.prior = typical / reach, Prior.first(np.linalg.norm(slopes, axis=1))
            at_least = min(count - size, FIRST_LESSONS)
        if size > WIDEST:
            at_least = 1
        most = 0 if count <= size or not typical else max(at_least, LESSONS if size <= QUICK else 1)
        self.fit = self._fitted()
        for lesson in range(1, most + 1):
            surprise = self._learn()
            if lesson < at_least:
                self._follow_curvature()
            self.fit = self._fitted()
            if surprise < SURPRISE and lesson >= at_least:
                break
        self._follow_curvature(is_linear=not most)
        if most and changes.shape[1] == 1:
            self._lean_on_a_bowl()

    def _fitted(self) -> Fit:
        variances = np.minimum(self._noise / (self.spread or 1.0), 1e100) ** 2
        return Fit(self._design, self.prior, Errors(variances[:-1], float(variances[-1]), self._outlying))

    def _follow_curvature(self, *, is_linear: bool = False) -> None:
        gradients, hessians = self.fit.derivatives(self._changes / (self.spread or 1.0))
        if is_linear:  # what curvature the fit has is rounding, which must not shape the prior
            hessians = np.zeros(hessians.shape)
        self.gradients, self.hessians = self.spread * gradients, self.spread * hessians
        self.prior = self.prior.following(hessians)

    def _lean_on_a_bowl(self) -> None:
        """Curvature that the samples leave open is taken to be alike in all inputs, as far as it seems so.

        A step soon shows up a curvature that is too low, but steps avoid a direction whose curvature is too
        high. So the bowl's weight falls steeply with the share of the samples' bending that it leaves. Steps
        that keep to one stiff input would bear it out for ever, so any sample can refute it.
        """
        size, changes = len(self.prior.inputs), self._changes / self.spread
        bowl = 0.5 * self._design.products[:, :size].sum(axis=1, keepdims=True)
        (own, common), (_, whole) = self.fit.overlaps(np.hstack([bowl, changes]))
        linear = self._design.offsets @ self.gradients[0]
        shown = np.abs(self._changes[:, 0]) + np.abs(linear) + self._noise[:-1]
        self.roundest = min(self.roundest, OVERRATED * float((shown / bowl[:, 0]).min()))
        if not (own > 0 and whole > 0):
            return
        curvature = common / own * min(common / own * common / whole, 1.0) ** 2
        if self.spread * curvature <= self.roundest:
            gradients, hessians = self.fit.derivatives(changes - curvature * bowl)
            self.gradients = self.spread * gradients
            self.hessians = self.spread * (hessians + curvature * np.eye(size))

    def _learn(self) -> float:
        """Returns how much rougher the samples are than expected."""
        families, entries = self.fit.evidence(self._changes / self.spread)
        surprise = float(
            (families.explained.sum() + FAMILY_INERTIA) / (families.expected.sum() + FAMILY_INERTIA)
        )
        if not 0.0 < surprise < math.inf:  # rounding has swamped the evidence
            return 1.0
        prior = self.prior.learnt(
            Evidence(families.explained / surprise, families.expected),
            Evidence(entries.explained / surprise, entries.expected),
        )
        largest = float(prior.weights[: Family.OUTLIERS].max())
        self.prior = replace(prior, weights=np.clip(prior.weights / largest, FAINTEST, 1.0 / FAINTEST))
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
