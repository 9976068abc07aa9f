"""Algorithm 1: the trust-region search of a smooth block."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr

from asyncdfo._base.ratios import GOOD_RATIO, POOR_RATIO
from asyncdfo._base.types import Array
from asyncdfo._dfo import certificate, noise_test, settings
from asyncdfo._dfo.local_models import LocalModels
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.search import Search, axis_point
from asyncdfo._dfo.steps.max_linear import max_linear_step
from asyncdfo._dfo.steps.quadratic import box_step, length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import UNCERTIFIED, Asking, EndStep, Model, TryStep
from asyncdfo.events import Reason


class SmoothSearch(Search):
    def __init__(self, samples: SampleSet, centre: Sample, radius: float) -> None:
        super().__init__(samples, centre, radius)
        self.models = LocalModels(self)
        self._tried: tuple[Surrogate, Sample] | None = None
        """The latest step's sample, with the models that predicted it."""
        self._tests: list[noise_test.Test] = []
        self._tested_length, self._untested_steps = np.inf, 0
        self._failed_steps = self._slow_steps = 0

    @property
    def floor(self) -> float:
        return self.models.floor

    @property
    def noise(self) -> Array:
        noise, squares = super().noise, self.models.surrogate and self.models.surrogate.squares
        if squares and squares.is_noisy:
            noise[0] = max(noise[0], squares.cost_noise)
        return noise

    @property
    def certified_radius(self) -> float:
        return self.models.error / self.models.poisedness

    def update_models(self) -> None:
        self.models.update()

    def model(self) -> Model:
        assert self.models.surrogate is not None, "the models are updated before they are read"
        return replace(self.models.surrogate.model, walls=self.walls())

    def first_samples(self) -> Asking[None]:
        """Sample until the geometry error is at most MAX_FIRST_MODEL_ERROR radii: n calls if none fails."""
        models = self.models
        if self.samples.ledger.inherited:
            # Earlier samples may all lie by one point. They certify nothing, but give a gradient.
            unseen, points = self._unseen_axes(), self._first_points()
            is_covered_in_part = len(unseen) < len(self.centre.point)
            if is_covered_in_part and all((yield from self.samples.run([points[k] for k in unseen]))):
                return
        if models.error > self.radius:
            yield from self.samples.run(self._first_points())
        # Only where some of those have failed is there more to do.
        while (
            models.error > (error := settings.MAX_FIRST_MODEL_ERROR * self.radius)
            and not self.obstacle
            and self.radius > settings.MIN_FIRST_RADIUS
        ):
            if not (yield from models.sample_at(models.vertices(self.radius, error))):
                self.radius *= settings.CRITICALITY_SHRINK

    def _unseen_axes(self) -> list[int]:
        """Those that complete the span of the samples within the radius."""
        offsets = self.models.geometry.offsets
        offsets = offsets[np.abs(offsets).max(axis=1, initial=0.0) <= (1 + 1e-9) * self.radius]
        if not len(offsets):
            return list(range(len(self.centre.point)))
        unseen = null_space(offsets / np.linalg.norm(offsets, axis=1, keepdims=True), rcond=1e-7)
        return sorted(qr(unseen.T, pivoting=True)[2][: unseen.shape[1]].tolist()) if unseen.size else []

    def _first_points(self) -> list[Array]:
        """One along each axis, and as many on the other side as fill the last batch."""
        batch, size = self.brief.options.batch, len(self.centre.point)
        return self.axis_points(min(-(-size // batch) * batch, 2 * size))

    def axis_points(self, count: int) -> list[Array]:
        size = len(self.centre.point)
        distance = self.radius * (1.0 if self.brief.misfit is None else settings.FIRST_RESIDUAL_SPACING)
        return [axis_point(self, k % size, distance, k // size) for k in range(count)]

    def try_step(self, order: TryStep) -> Asking[Sample | None]:
        """Run the trial point. A large fit also counts the steps in a row that gain little."""
        self.models.set_weights(np.concatenate([[1.0], order.weights]))
        sample = yield from self._run_step(order.point)
        is_large_fit = (
            self.brief.misfit is not None and len(order.point) > settings.MAX_INPUTS_FOR_SECANT_JACOBIAN
        )
        if sample is not None and is_large_fit:
            cost = self.centre.values[0]
            is_slow = cost - sample.values[0] < settings.SLOW_FIT_DECREASE * abs(cost)
            self._slow_steps = self._slow_steps + 1 if is_slow else 0
        return sample

    def end_step(self, order: EndStep) -> Asking[None]:
        """Measure a large fit's Jacobian anew after slow steps, or test for noise after failed ones."""
        if self._slow_steps >= settings.MAX_SLOW_FIT_STEPS:
            self._slow_steps = 0
            yield from self._measure_slopes(self.brief.options.tolerance or settings.JACOBIAN_REFRESH_RADIUS)
        elif (tolerance := self.brief.options.tolerance or 0.0) >= settings.MIN_COARSE_TOLERANCE:
            # The steps will end before many can fail, but the user should still learn of roughness.
            if order.test_noise or order.radius <= settings.COARSE_TEST_TOLERANCES * tolerance:
                yield from self._test_for_roughness(noise_test.CLOSELY)
        elif order.test_noise or (self._tried and noise_test.is_wild(*self._tried, self.models.weights)):
            most = settings.CALLS_PER_INPUT_BEFORE_CLOSE_TEST * (len(self.centre.point) + 1)
            is_long = self.samples.ledger.calls > most and noise_test.CLOSELY not in self._tests
            yield from self._test_for_roughness(
                noise_test.CLOSELY if is_long else noise_test.AFTER_FAILED_STEPS
            )

    def _measure_slopes(self, radius: float) -> Asking[None]:
        """Sample until the model is fully linear on this radius, or on the noise floor."""
        models = self.models
        distance = max(radius, models.floor)
        error = max(models.poisedness * radius, 2.0 * len(self.centre.point) ** 0.5 * models.floor)
        while models.error > error and not self.obstacle:
            if not (yield from models.sample_at(models.vertices(distance, error))):
                break

    def _run_step(self, point: Array) -> Asking[Sample | None]:
        surrogate = self.models.update()
        sample = yield from self.run_near(point, self._companions(point))
        self._tried = (surrogate, sample) if sample and sample is not self.centre else None
        return sample

    def _test_for_roughness(self, test: noise_test.Test) -> Asking[None]:
        """After failed steps. The test is repeated on a much shorter step, or after many more have failed."""
        is_early = self.samples.ledger.calls < settings.MIN_CALLS_BEFORE_NOISE_TEST
        if is_early or self._tried is None or not noise_test.unexplained(*self._tried).any():
            return
        (surrogate, trial), self._untested_steps = self._tried, self._untested_steps + 1
        distance = length(trial.point - surrogate.geometry.centre.point)
        is_due = distance < settings.NOISE_TEST_LENGTH_SHRINK * self._tested_length
        if distance > settings.MAX_NOISE_TEST_LENGTH or not (
            is_due or self._untested_steps > settings.FAILED_STEPS_BETWEEN_NOISE_TESTS * len(self._tests)
        ):
            return
        self._tested_length, self._untested_steps = distance, 0
        self._tests.append(test)
        if found := (yield from noise_test.roughness(self.samples, surrogate, trial, test)):
            known = self.roughness or found
            levels, largest = np.maximum(found.levels, known.levels), max(found.share, known.share)
            self.roughness = replace(found, levels=levels, share=largest)
            if found.levels.any():
                self.models.start_anew()

    def _companions(self, trial: Array) -> list[Array]:
        """Points for the spare workers: those that teach most about the trial point's surroundings."""
        spare = self.brief.options.batch - 1
        if not spare or self.samples.ledger.takes_spare or trial in self.samples:
            return []
        surrogate = self.models.update()
        distance = max(settings.COMPANION_DISTANCE * length(trial - self.centre.point), self.floor)
        return surrogate.most_informative(spare, distance, trial, self.models.weights)

    def _is_certified(self, subproblem: Subproblem, radius: float) -> bool:
        """Whether the model is fully linear on this radius, and its projected gradient small against it."""
        models = self.models
        if models.error > models.poisedness * radius or (certified := models.certify()) is None:
            return False
        gradient, weights = subproblem.gradient(self.centre, certified.gradients)
        lipschitz = models.poisedness * (np.abs(weights) @ certified.lipschitz)
        curvature = subproblem.penalty_curvature(certified.gradients) + lipschitz
        return certificate.is_stationary(gradient, curvature, *self.bound_offsets(), radius)

    def solve_subproblem(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        """Algorithm 1 on the subproblem (23). Returns the radius at the gate, and the reason for stopping.

        Each turn either takes a trust-region step, or, if the step is too short to be worth a call, improves
        the geometry and then shrinks the radius. The block passes when `certificate.is_stationary` holds.
        Where joint steps do the descending, it passes as soon as that holds, and gets only a few calls.
        """
        models, wanted = self.models, subproblem.order.tolerance
        tolerance = resolution = min(wanted, self.first_radius)
        failed_at_resolution = False  # whether a step as short as the resolution has failed
        descends_alone = subproblem.order.descend
        allowed = (
            np.inf
            if descends_alone
            else self.samples.ledger.calls + settings.SWEEP_CALLS_PER_INPUT * (2 + len(self.centre.point))
        )
        while True:
            models.update()
            radius, resolution = max(wanted, self.floor), max(resolution, self.floor)
            if not descends_alone and self._is_certified(subproblem, radius):
                return radius, "noise" if radius > wanted else "reached"
            radius, self.radius = max(tolerance, self.floor), max(self.radius, resolution)
            step, predicted, walled = self._step(subproblem)

            # Step 1, the criticality check.
            lost_in_noise = predicted <= 2.0 * np.abs(models.weights) @ self.noise
            critical = failed_at_resolution or lost_in_noise or length(step) < 0.5 * resolution
            fully_linear = critical and models.error <= models.poisedness * resolution
            if critical and walled:
                return radius, "failures"
            if fully_linear and radius > wanted:
                return radius, "noise"
            if fully_linear and self._is_certified(subproblem, radius):
                return radius, "reached"
            if self.obstacle:
                return self.radius, self.obstacle
            if self.samples.ledger.calls >= allowed:
                return radius, UNCERTIFIED if self.walls() is None else "failures"

            if not critical:
                failed_at_resolution = yield from self._try_own_step(subproblem, step, predicted, resolution)
            elif fully_linear or not (
                yield from models.sample_at(models.vertices(resolution, models.poisedness * resolution))
            ):
                # No step this long helps, yet the gate cannot be passed: shrink the radius, if that can help.
                if reason := self._why_not_closer(resolution, tolerance, fully_linear=fully_linear):
                    return radius, reason
                self.radius = resolution = settings.CRITICALITY_SHRINK * resolution
                failed_at_resolution = False

    def _why_not_closer(self, resolution: float, tolerance: float, *, fully_linear: bool) -> Reason | None:
        """Why a smaller resolution cannot help. None if it can."""
        if self.walls() is not None:
            return "failures"
        self.models.update()
        if resolution > max(self.floor, settings.MIN_RADIUS_TOLERANCE_SHARE * tolerance):
            return None
        if not fully_linear:
            return "failures"
        return "noise" if resolution <= self.floor else UNCERTIFIED

    def _step(self, subproblem: Subproblem) -> tuple[Array, float, bool]:
        """Step 2: the step, the decrease that the model predicts, and whether a wall blocks the step."""
        model = self.model()
        self.models.set_weights(subproblem.gradient(self.centre, model.gradient)[1])
        gradient, hessian = subproblem.quadratic(self.centre, model)
        step = box_step(gradient, hessian, self.radius, *self.bound_offsets())
        walled = model.walls is not None and bool((model.walls @ np.append(1.0, step) > 0).any())
        blocked = walled and length(step) >= settings.MIN_BLOCKED_STEP_TOLERANCES * subproblem.order.tolerance
        if walled:
            cut = np.append(0.0, gradient)[None]
            step = max_linear_step(cut, hessian, self.radius, *self.bound_offsets(), model.walls)[0]
        return step, -float(step @ (gradient + 0.5 * hessian @ step)), blocked

    def _try_own_step(
        self, subproblem: Subproblem, step: Array, predicted: float, resolution: float
    ) -> Asking[bool]:
        """Steps 3 to 5 of Algorithm 1. Returns whether the step failed with no smaller radius left to try."""
        trial = self.destination(step)
        sample = yield from self._run_step(trial)
        ratio = -1.0 if sample is None else subproblem.decrease(self.centre, sample) / predicted
        if sample is not None and ratio > 0.0:
            self.move(sample)
        was_smallest, distance = self.radius <= resolution, length(step)
        if ratio >= GOOD_RATIO:
            self.radius = max(self.radius, 2.0 * distance)
        elif ratio >= POOR_RATIO:
            self.radius = max(0.5 * self.radius, distance, resolution)
        else:
            self.radius, self._failed_steps = max(0.5 * distance, resolution), self._failed_steps + 1
            if self._failed_steps >= settings.FAILED_STEPS_BEFORE_NOISE_TEST:
                yield from self._test_for_roughness(noise_test.FOR_SCATTER_ONLY)
            return was_smallest
        self._failed_steps = 0
        return False
