"""The default search of a block with kinks: Algorithm 2's max-linear model, with measured cuts."""

from dataclasses import replace

import numpy as np

from asyncdfo._base.ratios import GOOD_RATIO, POOR_RATIO
from asyncdfo._base.types import EPSILON, Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.models.cuts import Bundle, Tangent
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.search import Search
from asyncdfo._dfo.steps.max_linear import max_linear_decrease, max_linear_step
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import Asking, EndStep, Model, Roughness, TryStep
from asyncdfo._noise.scatter import scatter
from asyncdfo.events import Reason


class KinkedSearch(Search):
    """A bundle method in a trust region. Each cut is a gradient, measured by forward differences."""

    def __init__(self, samples: SampleSet, centre: Sample, radius: float) -> None:
        super().__init__(samples, centre, radius)
        self._bundle = Bundle(len(centre.point), len(centre.values))
        self._random = np.random.default_rng([self.brief.options.seed, self.brief.number])
        self._slopes = np.zeros(len(centre.values))
        self._tried: tuple[Sample, float] | None = None
        self._null_steps = 0

    @property
    def floor(self) -> float:
        return min(self._least_spacing(self.noise), settings.MAX_NOISE_FLOOR)

    def _least_spacing(self, noise: Array) -> float:
        """The shortest difference in which noise is at most MAX_GRADIENT_NOISE_SHARE of each slope."""
        ratio = (noise / np.where(self._slopes > 0, self._slopes, np.inf)).max()
        return max(
            float(ratio) / settings.MAX_GRADIENT_NOISE_SHARE,
            settings.ROUNDING_FLOOR_FACTOR * self.samples.input_precision(self.centre.point),
        )

    def model(self) -> Model:
        return replace(self._bundle.model(self.centre), walls=self.walls())

    def move(self, sample: Sample) -> None:
        super().move(sample)
        self._null_steps = 0

    def first_samples(self) -> Asking[None]:
        """A first gradient over a wide spacing, then the noise, then a true one."""
        wide = yield from self._tangent(self.centre, settings.FIRST_CUT_SPACING * self.radius)
        if wide is not None:
            self._slopes = np.linalg.norm(wide.gradients, axis=1)
        if not self.noise.any():
            yield from self._measure_noise()
        for _ in range(settings.MAX_FIRST_CUT_TRIES):
            if not self._bundle.tangents:
                yield from self._add_cut(self.centre, self.radius)

    def _measure_noise(self) -> Asking[None]:
        """Along a short line beside the centre, whatever a parabola leaves unexplained is noise.

        A value that repeats along the line is rounded too coarsely to show any, so the line is lengthened.
        """
        direction = self._inward(self.centre.point, settings.FIRST_CUT_SPACING * self.radius)
        for span in settings.KINKED_NOISE_LINE_LENGTHS:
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
        is_noise = (noise > settings.MIN_KINKED_NOISE_SHARE * self._slopes) & (
            np.diff(values, axis=0) != 0
        ).any(axis=0)
        self.roughness = Roughness(noise * is_noise) if is_noise.any() else None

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
        """Measure the gradient at a random point beside this sample, after a step of this length."""
        noise = np.maximum(self.noise, settings.ARITHMETIC_ERROR_ULPS * EPSILON * np.abs(near.values))
        spacing = max(
            settings.CUT_SPACING_SHARE * distance,
            self._least_spacing(noise),
            1e-10 * (1.0 + np.abs(near.point).max()),
        )
        spacing = min(spacing, settings.MAX_NOISE_FLOOR)
        base = None
        for _ in range(3):
            aside = self._inward(
                near.point,
                max(settings.CUT_OFFSET_SHARE * distance, settings.MIN_CUT_OFFSET_SPACINGS * spacing),
            )
            base = base or (yield from self.samples.run_one(near.point + aside))
        tangent = (yield from self._tangent(base, spacing)) if base else None
        if tangent is not None:
            self._bundle.add(tangent, self.centre)
            self._slopes = np.maximum(
                settings.SLOPE_MEMORY * self._slopes, np.linalg.norm(tangent.gradients, axis=1)
            )

    def try_step(self, order: TryStep) -> Asking[Sample | None]:
        fresh, distance = order.point not in self.samples, length(order.point - self.centre.point)
        sample = yield from self.run_near(order.point)
        self._tried = (sample, distance) if fresh and sample else None
        return sample

    def end_step(self, order: EndStep) -> Asking[None]:
        tried, self._tried = self._tried, None
        if tried is not None and (order.move or order.model_failed):
            yield from self._learn(*tried)

    def _learn(self, sample: Sample, distance: float) -> Asking[None]:
        """Add a cut at a trial point. After a null step, it keeps the next one from failing the same way."""
        self._null_steps += sample is not self.centre
        if self._null_steps <= len(sample.point) + settings.SPARE_NULL_STEPS:
            yield from self._add_cut(sample, distance)

    def solve_subproblem(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        """Steps on the max-linear model, until one is short or promises little, or null steps pile up."""
        tolerance = subproblem.order.tolerance
        self._null_steps = 0
        while (model := self.model()).cuts is not None:
            resolution = max(tolerance, self.floor)
            self.radius = max(self.radius, resolution)
            gradient, hessian = subproblem.quadratic(self.centre, model)
            cuts = model.cuts + np.append(0.0, gradient)
            step = max_linear_step(cuts, hessian, self.radius, *self.bound_offsets(), model.walls)[0]
            predicted, distance = max_linear_decrease(cuts, hessian, step), length(step)
            trial = self.destination(step)
            stuck = self.radius <= resolution and (
                trial in self.samples or self._null_steps > len(step) + settings.SPARE_NULL_STEPS
            )
            if (
                stuck
                or distance < 0.5 * resolution
                or predicted <= settings.MIN_KINK_DECREASE * self._bundle.slope * resolution
            ):
                return resolution, "noise" if resolution > tolerance else "reached"
            if self.obstacle:
                break
            fresh = trial not in self.samples
            sample = yield from self.run_near(trial)
            decrease = -np.inf if sample is None else subproblem.decrease(self.centre, sample)
            self.radius = (
                max(self.radius, 2.0 * distance) if decrease > GOOD_RATIO * predicted else self.radius
            )
            if sample is not None and decrease > 0.0:
                self.move(sample)
            if decrease < POOR_RATIO * predicted:
                self.radius = settings.NULL_STEP_SHRINK * distance
            if sample is None:
                self._null_steps += 1
            elif fresh:
                yield from self._learn(sample, distance)
        return self.radius, self.obstacle or "failures"
