"""What one block's calls say of the next: its values, their spread, and the odds that it is of use."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from asyncdfo._base.types import Array, Indices, Mask, Values
from asyncdfo._ledger import block_values
from asyncdfo._messages import RawCall
from asyncdfo._rough import settings
from asyncdfo._rough.process import Learner, Posterior
from asyncdfo._statement.blocks import CompiledBlock


class OutputLimits(NamedTuple):
    """For each of a block's values, the cost first."""

    margins: Array
    """The least change from the centre's that reaches a limit. Zero if any change counts."""
    lower: Array
    upper: Array
    """The limits on it alone."""


@dataclass(frozen=True)
class BlockModel:
    centre: Array
    shape: Array
    values: Array
    """At the centre, but with each flag as its limits want it."""
    trends: Sequence[tuple[Indices, Array, Posterior]]
    """Which values, their units, and their changes in those."""
    squares: tuple[Array, float, Posterior] | None
    """For a fit: the residuals in the few directions in which they move, their weight, and their changes."""
    edges: Sequence[Posterior]
    """Of the regions where calls fail, a flag is raised, or the cost is off a cliff."""
    is_informed: bool
    """Whether it has the samples to be believed when it promises nothing."""

    def predict(self, points: Array) -> tuple[Array, Array, Array]:
        """The values' means and standard deviations, and the logarithm of the odds of a good call."""
        offsets, odds = (points - self.centre) / self.shape, np.zeros(len(points))
        means, spreads = np.tile(self.values, (len(points), 1)), np.zeros((len(points), self.values.size))
        for places, units, posterior in self.trends:
            mean, spread = posterior.predict(offsets)
            means[:, places] += units * mean
            spreads[:, places] = units * spread
        if self.squares is not None:
            residuals, weight, posterior = self.squares
            mean, spread = posterior.predict(offsets)
            means[:, 0] += weight * (mean * (2.0 * residuals + mean) + spread**2).sum(axis=1)
            variance = (spread**2 * (4.0 * (residuals + mean) ** 2 + 2.0 * spread**2)).sum(axis=1)
            spreads[:, 0] = abs(weight) * np.sqrt(variance)
        for edge in self.edges:
            mean, spread = edge.predict(offsets, doubt=1.0)
            odds += log_ndtr(mean[:, 0] / spread[:, 0])
        return means, spreads, odds


class RoughBlock:
    """A block's calls, in the scales of its statement. Those that failed have a row of NaN."""

    def __init__(self, block: CompiledBlock, calls: Sequence[RawCall], here: Values) -> None:
        """`here` has the outputs of a call that worked."""
        self.block, self._count = block, block_values(block.brief, here).size
        self.calls: list[RawCall] = []
        self.points, self.values = np.empty((0, block.entries.size)), np.empty((0, self._count))
        self._choices = [axis for axis, grid in block.scaling.grids.items() if grid.texts]
        self._learners: defaultdict[int | str, Learner] = defaultdict(lambda: Learner(block.entries.size))
        self._learners["failures"] = Learner(block.entries.size, settings.FIRST_FAILURE_ROUGHNESS)
        self._residuals: dict[int, Array] = {}
        self.add(calls)

    def add(self, calls: Sequence[RawCall]) -> None:
        brief, nothing = self.block.brief, np.full(self._count, np.nan)
        self.calls += calls
        self.points = np.vstack([self.points, *(self.block.scaling.scaled(call.x) for call in calls)])
        rows = (nothing if call.outputs is None else block_values(brief, call.outputs) for call in calls)
        self.values = np.vstack([self.values, *rows])

    @property
    def has_worked(self) -> Mask:
        return np.asarray(~np.isnan(self.values[:, 0]))

    def model(self, centre: int, radius: float, shape: Array, limits: OutputLimits) -> BlockModel:
        """About one of its calls, for steps of the radius times the shape."""
        offsets, here = (self.points - self.points[centre]) / shape, self.values[centre].copy()
        is_alike = ~offsets[:, self._choices].any(axis=1)
        near, unit = _spread_out(offsets, is_alike & self.has_worked, centre, radius)
        changes, edges = self.values[near] - here, []
        ranges = np.ptp(changes, axis=0)
        matters = (ranges > 0) & (limits.margins <= (1.0 + settings.REACHABLE_RANGES) * ranges)
        is_missed = (self.values < limits.lower) | (self.values > limits.upper)
        for place in self._flags(is_missed):
            matters[place], here[place] = False, self.values[self.has_worked & ~is_missed[:, place], place][0]
            if is_missed[near, place].any():
                edges.append(self._learners[place].classify(offsets[near], ~is_missed[near, place], unit))
        if not self.has_worked.all():
            tried, reach = _spread_out(offsets, is_alike, centre, radius)
            if not (works := self.has_worked[tried]).all():
                edges.append(self._learners["failures"].classify(offsets[tried], works, reach))
        squares = self._squares(offsets[near], near, unit) if matters[0] else None
        matters[0] &= squares is None
        trends = self._trends(offsets[near], changes, np.flatnonzero(matters), unit)
        if matters[0] and (is_off := _off_a_cliff(trends[0][2], offsets[near], changes[:, 0])).any():
            edges.append(self._learners["cliffs"].classify(offsets[near], ~is_off, unit))
        return BlockModel(
            self.points[centre], shape, here, trends, squares, edges, near.size > 2 * offsets.shape[1] + 1
        )

    def _flags(self, is_missed: Mask) -> list[int]:
        """The outputs that have had just two values, of which their limits allow one."""
        values, is_missed = self.values[self.has_worked], is_missed[self.has_worked]
        has_two = ((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0)
        places: list[int] = np.flatnonzero(has_two & is_missed.any(axis=0) & ~is_missed.all(axis=0)).tolist()
        return places

    def _trends(
        self, offsets: Array, changes: Array, places: Indices, unit: float
    ) -> list[tuple[Indices, Array, Posterior]]:
        """Many outputs share one kernel, each in its own size."""
        own = places if places.size <= settings.MAX_OUTPUTS_WITH_OWN_KERNELS + 1 else places[places == 0]
        found = [
            (np.array([k]), np.ones(1), self._learners[k].regress(offsets, changes[:, [k]], unit))
            for k in own.tolist()
        ]
        if (rest := places[own.size :]).size:
            units = np.abs(changes[:, rest]).mean(axis=0)
            found.append(
                (rest, units, self._learners["outputs"].regress(offsets, changes[:, rest] / units, unit))
            )
        return found

    def _squares(self, offsets: Array, near: Indices, unit: float) -> tuple[Array, float, Posterior] | None:
        """A sum of squares is far from smooth where its residuals are, so those are modelled."""
        brief = self.block.brief
        if brief.misfit is None or brief.misfit.huber is not None:
            return None
        known = self._residuals
        self._residuals = {
            n: known[n] if n in known else brief.misfit.residuals(self.calls[n].outputs or {})
            for n in near.tolist()
        }
        residuals = np.array(list(self._residuals.values()))
        changes = residuals - residuals[0]
        axes = np.linalg.svd(changes, full_matrices=False)[2].T
        posterior = self._learners["residuals"].regress(offsets, changes @ axes, unit)
        return residuals[0] @ axes, -brief.weight if brief.options.maximize else brief.weight, posterior


def _spread_out(offsets: Array, usable: Mask, centre: int, radius: float) -> tuple[Indices, float]:
    """The centre, then the nearest samples that keep apart from one another. Also their typical distance."""
    size = offsets.shape[1]
    distances, least = (
        np.linalg.norm(offsets, axis=1) / size**0.5,
        settings.MIN_SAMPLES_PER_INPUT * (size + 1),
    )
    order = np.flatnonzero(usable)[np.argsort(distances[usable], kind="stable")]
    most, spacing = max(settings.MAX_SAMPLES, least), settings.MIN_SPACING * radius
    while True:
        chosen, left = [centre], order[distances[order] > spacing]
        while left.size and (distances[left[0]] <= radius or len(chosen) < least):
            chosen.append(left[0])
            left = left[((offsets[left] - offsets[left[0]]) ** 2).sum(axis=1) > size * spacing**2]
        if len(chosen) <= most or spacing > settings.MAX_SPACING * radius:
            near = np.array(chosen[:most])
            return near, max(radius, float(np.median(distances[near])))
        spacing *= settings.SPACING_GROWTH


def _off_a_cliff(cost: Posterior, offsets: Array, changes: Array) -> Mask:
    """The trend ignores such samples, so without an edge the search would return to them."""
    least = settings.MIN_CLIFF_DEVIATIONS * cost.predict(offsets, doubt=1.0)[1][:, 0]
    return np.asarray(cost.unexplained[:, 0] > np.maximum(least, settings.MIN_CLIFF_SHARE * changes))
