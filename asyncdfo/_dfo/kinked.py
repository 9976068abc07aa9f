"""The default search of a block with kinks: Algorithm 2's max-linear model, with measured cuts."""

from dataclasses import replace

import numpy as np

from asyncdfo._base.ratios import GOOD, POOR
from asyncdfo._base.types import EPSILON, Array
from asyncdfo._dfo.checks.scatter import scatter
from asyncdfo._dfo.models.cuts import Bundle, Tangent
from asyncdfo._dfo.models.surrogate import HIGHEST_FLOOR
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.search import GRID_FLOOR, Search
from asyncdfo._dfo.steps.max_linear import max_linear_fall, max_linear_step
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import Asking, Model, Settle, Try
from asyncdfo.events import Reason

# Steps end on kinks, where differences would mix the pieces. So a gradient is taken a little aside, in a
# random direction, with differences much shorter than that. Both are fractions of the step.
ASIDE = 0.01
SPACING = 1e-4
# The spacing is long enough that noise makes up no more than this share of a gradient.
GRADIENT_NOISE = 0.003
# Scatter below this share of a value's slope is the arithmetic's own.
ROUNDING = 1e-11
# A step is not worth a call if it gains less than this share of what the slope does over one resolution.
NEGLIGIBLE = 0.1
# The first differences span this share of the radius, which no rounding hides.
WIDE = 0.1
# A failed step adds a cut, so the radius keeps more than half. An old slope fades by this much with each cut.
SHRINK, FADE = 0.6, 0.9
# One more cut than there are inputs pins a vertex. This many more, with no move, will not help either.
SPARE_CUTS = 5
# A gradient is taken at least this many spacings aside. The first is tried this often, as calls may fail.
CLEAR, FIRST_TRIES = 5.0, 5
# A simulator's own arithmetic may lose this many last places.
ARITHMETIC = 1e3
# The lengths of the line along which noise is measured, as shares of the first differences.
SPANS = (1e-3, 3e-2, 1.0)


class KinkedSearch(Search):
    def __init__(self, samples: SampleSet, centre: Sample, radius: float) -> None:
        super().__init__(samples, centre, radius)
        self._bundle = Bundle(len(centre.point), len(centre.values))
        self._random = np.random.default_rng([self.brief.options.seed, self.brief.number])
        self._slopes = np.zeros(len(centre.values))
        self._tried: tuple[Sample, float] | None = None
        self._null_steps = 0

    @property
    def floor(self) -> float:
        return min(self._least_spacing(self.noise), HIGHEST_FLOOR)

    def _least_spacing(self, noise: Array) -> float:
        ratio = (noise / np.where(self._slopes > 0, self._slopes, np.inf)).max()
        return max(
            float(ratio) / GRADIENT_NOISE, GRID_FLOOR * self.samples.input_precision(self.centre.point)
        )

    def model(self) -> Model:
        return replace(self._bundle.model(self.centre), walls=self.walls())

    def move(self, sample: Sample) -> None:
        super().move(sample)
        self._null_steps = 0

    def first_samples(self) -> Asking[None]:
        """A first gradient over a wide spacing, then the noise, then a true one."""
        wide = yield from self._tangent(self.centre, WIDE * self.radius)
        if wide is not None:
            self._slopes = np.linalg.norm(wide.gradients, axis=1)
        if not self.noise.any():
            yield from self._measure_noise()
        for _ in range(FIRST_TRIES):
            if not self._bundle.tangents:
                yield from self._add_cut(self.centre, self.radius)

    def _measure_noise(self) -> Asking[None]:
        """Along a short line beside the centre, whatever a parabola leaves unexplained is noise.

        A value that repeats along the line is rounded too coarsely to show any, so the line is lengthened.
        """
        direction = self._inward(self.centre.point, WIDE * self.radius)
        for span in SPANS:
            places = np.arange(6) + 0.5 * self._random.random(6)
            samples = yield from self.samples.run(
                [self.centre.point + (1.0 - span * t / 6) * direction for t in places]
            )
            values = np.array([sample.values for sample in samples if sample is not None])
            if len(values) < 5 or self.samples.rounding:
                return
            if not ((np.diff(values, axis=0) == 0).any(axis=0) & (self._slopes > 0)).any():
                break
        found = [sample is not None for sample in samples]
        noise = scatter(places[found], values - values[0], degree=2)
        is_noise = (noise > ROUNDING * self._slopes) & (np.diff(values, axis=0) != 0).any(axis=0)
        self.measured_noise = np.where(is_noise, noise, 0.0)

    def _inward(self, point: Array, distance: float) -> Array:
        """A random step that is well away from zero in every entry, and points away from near bounds."""
        size = len(point)
        step = self._random.uniform(0.3, 1.0, size) * self._random.choice([-1.0, 1.0], size)
        step *= distance / length(step)
        outside = (point + 2.0 * step < self.samples.lower) | (point + 2.0 * step > self.samples.upper)
        return np.asarray(np.where(outside, -step, step))

    def _tangent(self, base: Sample, spacing: float) -> Asking[Tangent | None]:
        """Forward differences, taken backward where there is more room or a call fails."""
        point, size = base.point, len(base.point)
        above, below = self.samples.upper - point, point - self.samples.lower
        steps = np.diag(np.where((above >= spacing) | (above >= below), spacing, -spacing))
        samples = yield from self.samples.run(list(point + steps))
        for axis in range(size):
            for factor in (-1.0, 0.5, -0.5):
                if samples[axis] is None and not self.obstacle:
                    samples[axis] = yield from self.samples.run_one(point + factor * steps[axis])
        found = [sample for sample in samples if sample is not None]
        if len(found) < size:
            return None
        moves = np.array([sample.point for sample in found]).diagonal() - point
        changes = np.array([sample.values for sample in found]) - base.values
        return Tangent(base, changes.T / np.where(moves == 0, np.inf, moves), 2.0 * self.noise[0] / spacing)

    def _add_cut(self, near: Sample, distance: float) -> Asking[None]:
        noise = np.maximum(self.noise, ARITHMETIC * EPSILON * np.abs(near.values))
        spacing = max(
            SPACING * distance, self._least_spacing(noise), 1e-10 * (1.0 + np.abs(near.point).max())
        )
        spacing = min(spacing, HIGHEST_FLOOR)
        base = None
        for _ in range(3):
            aside = self._inward(near.point, max(ASIDE * distance, CLEAR * spacing))
            base = base or (yield from self.samples.run_one(near.point + aside))
        tangent = (yield from self._tangent(base, spacing)) if base else None
        if tangent is not None:
            self._bundle.add(tangent, self.centre)
            self._slopes = np.maximum(FADE * self._slopes, np.linalg.norm(tangent.gradients, axis=1))

    def attempt(self, order: Try) -> Asking[Sample | None]:
        fresh, distance = order.point not in self.samples, length(order.point - self.centre.point)
        sample = yield from self.run_near(order.point)
        self._tried = (sample, distance) if fresh and sample else None
        return sample

    def settle(self, order: Settle) -> Asking[None]:
        tried, self._tried = self._tried, None
        if tried is not None and (order.move or order.blamed):
            yield from self._learn(*tried)

    def _learn(self, sample: Sample, distance: float) -> Asking[None]:
        """A step that failed still gives a cut, which keeps the next one from failing the same way."""
        self._null_steps += sample is not self.centre
        if self._null_steps <= len(sample.point) + SPARE_CUTS:
            yield from self._add_cut(sample, distance)

    def reach(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        tolerance = subproblem.order.tolerance
        self._null_steps = 0
        while (model := self.model()).cuts is not None:
            resolution = max(tolerance, self.floor)
            self.radius = max(self.radius, resolution)
            gradient, hessian = subproblem.quadratic(self.centre, model)
            cuts = model.cuts + np.append(0.0, gradient)
            step = max_linear_step(cuts, hessian, self.radius, *self.room(), model.walls)[0]
            predicted, distance = max_linear_fall(cuts, hessian, step), length(step)
            trial = self.destination(step)
            stuck = self.radius <= resolution and (
                trial in self.samples or self._null_steps > len(step) + SPARE_CUTS
            )
            if (
                stuck
                or distance < 0.5 * resolution
                or predicted <= NEGLIGIBLE * self._bundle.slope * resolution
            ):
                return resolution, "noise" if resolution > tolerance else "reached"
            if self.obstacle:
                break
            fresh = trial not in self.samples
            sample = yield from self.run_near(trial)
            fall = -np.inf if sample is None else subproblem.fall(self.centre, sample)
            self.radius = max(self.radius, 2.0 * distance) if fall > GOOD * predicted else self.radius
            if sample is not None and fall > 0.0:
                self.move(sample)
            if fall < POOR * predicted:
                self.radius = SHRINK * distance
            if sample is None:
                self._null_steps += 1
            elif fresh:
                yield from self._learn(sample, distance)
        return self.radius, self.obstacle or "failures"
