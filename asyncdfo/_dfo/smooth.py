"""Algorithm 1: the trust-region search of a smooth block."""

from dataclasses import replace

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import certificate
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.noise.confirmation import confirmed_noise
from asyncdfo._dfo.samples import Sample, Samples
from asyncdfo._dfo.search import Search, axis_point
from asyncdfo._dfo.steps.max_linear import max_linear_step
from asyncdfo._dfo.steps.quadratic import box_step, length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import Asking, Model, Settle, Try
from asyncdfo.events import Reason

POOR, GOOD = 0.1, 0.7
IMPROVE = 20.0
"""After a failed step, a call goes to the geometry only if the simplex's error is this many radii or more."""
COMPANIONS = 0.3
"""How far from a trial point its companions in a batch lie, as a share of the step."""


class SmoothSearch(Search):
    def __init__(self, samples: Samples, centre: Sample, radius: float) -> None:
        super().__init__(samples, centre, radius)
        self._surrogate: Surrogate | None = None
        self._weights = np.eye(1, len(centre.values))[0]

    @property
    def surrogate(self) -> Surrogate:
        old = self._surrogate
        if old is None or old.centre is not self.centre or old.version != self.samples.version:
            old = self._surrogate = Surrogate(
                self.samples, self.centre, self.known_noise(), self._weights, self.radius, old
            )
        return old

    @property
    def floor(self) -> float:
        return self.surrogate.floor

    @property
    def noise(self) -> Array:
        return self.surrogate.noise

    def model(self) -> Model:
        walls = self.walls()
        return self.surrogate.model if walls is None else replace(self.surrogate.model, walls=walls)

    def first_samples(self) -> Asking[None]:
        size = len(self.centre.point)
        if not self.surrogate.is_poised(self.radius):
            yield from self.samples.run(self._first_points(size))
        while not self.surrogate.is_poised(10.0 * self.radius) and not self.obstacle:
            if not (yield from self._mend_simplex(self.radius)):
                self.radius *= 0.3
                if self.radius < 1e-9:
                    break

    def _first_points(self, size: int) -> list[Array]:
        """One along each axis, and as many on the other side as fill the last batch."""
        batch = self.brief.options.batch
        count = min(-(-size // batch) * batch, 2 * size)
        return [axis_point(self, k % size, self.radius, k // size) for k in range(count)]

    def attempt(self, order: Try) -> Asking[Sample | None]:
        self._weights = np.concatenate([[1.0], order.weights])
        extras = self._companions(order.point)
        return (yield from self.run_near(order.point, extras))

    def settle(self, order: Settle) -> Asking[None]:
        radius = max(self.radius, self.floor)
        if order.improve and not self.surrogate.is_poised(IMPROVE * radius):
            yield from self._improve(radius)

    def _companions(self, trial: Array) -> list[Array]:
        """Points for the spare workers: those that teach most about the trial point's surroundings."""
        spare = self.brief.options.batch - 1
        if not spare or trial in self.samples:
            return []
        distance = max(COMPANIONS * length(trial - self.centre.point), self.floor)
        return self.surrogate.most_telling(spare, distance, trial, self._weights)

    def _downhill(self) -> Array:
        return np.asarray(-self._weights @ self.surrogate.model.gradient)

    def _improve(self, distance: float) -> Asking[None]:
        count = self.brief.options.batch
        points = self.surrogate.most_telling(count, distance, self.centre.point, self._weights)
        yield from self.samples.run(points)

    def _mend_simplex(self, distance: float) -> Asking[bool]:
        """Model improvement. False if no point at this distance is left to try."""
        vertex = self.surrogate.best_vertex(distance, self._downhill())
        if vertex is None:
            return False
        spare = self.brief.options.batch - 1
        extras = (
            self.surrogate.most_telling(spare, distance, self.centre.point, self._weights) if spare else []
        )
        yield from self.samples.run([vertex, *extras])
        return True

    def _seek_witnesses(self, tolerance: float) -> Asking[None]:
        """Settle a suspicion of noise that would keep the block from this tolerance."""
        surrogate = self.surrogate
        if surrogate.floor_for(surrogate.suspected) > tolerance and not self.obstacle:
            confirmed = yield from confirmed_noise(self.samples, surrogate)
            # The next surrogate, which the witnesses call for, inherits this.
            surrogate.believed = np.maximum(surrogate.believed, confirmed)

    def _is_stationary(self, subproblem: Subproblem, radius: float) -> bool:
        surrogate = self.surrogate
        assert surrogate.simplex is not None
        noise = np.maximum(surrogate.noise, surrogate.rounding_error)
        gradients, lipschitz = certificate.measure(
            surrogate.simplex, surrogate.offsets, surrogate.changes, noise
        )
        gradient, weights = subproblem.gradient(self.centre, gradients)
        poise = certificate.poise(len(gradient))
        curvature = subproblem.penalty_curvature(gradients) + poise * (np.abs(weights) @ lipschitz)
        return certificate.is_stationary(gradient, curvature, *self.room(), radius)

    def reach(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        tolerance = resolution = min(subproblem.order.tolerance, self.first_radius)
        poise = certificate.poise(len(self.centre.point))
        exhausted = False  # whether a step as short as the resolution has failed
        yield from self._seek_witnesses(tolerance)
        while True:
            radius, resolution = max(tolerance, self.floor), max(resolution, self.floor)
            self.radius = max(self.radius, resolution)
            step, predicted, walled = self._step(subproblem)

            # Step 1, the criticality check.
            lost_in_noise = predicted <= 2.0 * np.abs(self._weights) @ self.noise
            critical = exhausted or lost_in_noise or length(step) < 0.5 * resolution
            fully_linear = critical and self.surrogate.is_poised(poise * resolution)
            if critical and walled:
                return radius, "failures"
            if fully_linear and radius > subproblem.order.tolerance:
                return radius, "noise"
            if fully_linear and self._is_stationary(subproblem, radius):
                return radius, "reached"
            if self.obstacle:
                return self.radius, self.obstacle

            if not critical:
                exhausted = yield from self._take(subproblem, step, predicted, resolution)
            elif fully_linear or not (yield from self._mend_simplex(resolution)):
                # No step this long helps, yet the gate cannot be passed: look closer, if that can help.
                if reason := self._dead_end(resolution, tolerance, fully_linear=fully_linear):
                    return radius, reason
                self.radius = resolution = 0.2 * resolution
                exhausted = False

    def _dead_end(self, resolution: float, tolerance: float, *, fully_linear: bool) -> Reason | None:
        if self.walls() is not None:
            return "failures"
        if resolution > max(self.floor, 1e-3 * tolerance):
            return None
        if not fully_linear:
            return "failures"
        return "noise" if resolution <= self.floor else "misfit"

    def _step(self, subproblem: Subproblem) -> tuple[Array, float, bool]:
        """Step 2: the step, the fall that the model predicts, and whether a wall is in the way."""
        model = self.model()
        self._weights = subproblem.gradient(self.centre, model.gradient)[1]
        gradient, hessian = subproblem.quadratic(self.centre, model)
        step = box_step(gradient, hessian, self.radius, *self.room())
        walled = model.walls is not None and bool((model.walls @ np.append(1.0, step) > 0).any())
        blocked = walled and length(step) >= 5.0 * subproblem.order.tolerance
        if walled:
            step = max_linear_step(
                np.append(0.0, gradient)[None], hessian, self.radius, *self.room(), model.walls
            )[0]
        return step, -float(step @ (gradient + 0.5 * hessian @ step)), blocked

    def _take(self, subproblem: Subproblem, step: Array, predicted: float, resolution: float) -> Asking[bool]:
        """Steps 3 to 5 of Algorithm 1. Returns whether the step failed with no smaller radius left to try."""
        trial = self.destination(step)
        sample = yield from self.run_near(trial, self._companions(trial))
        ratio = -1.0 if sample is None else subproblem.fall(self.centre, sample) / predicted
        if sample is not None and ratio > 0.0:
            self.move(sample)
        was_smallest, distance = self.radius <= resolution, length(step)
        if ratio >= GOOD:
            self.radius = max(self.radius, 2.0 * distance)
        elif ratio >= POOR:
            self.radius = max(0.5 * self.radius, distance, resolution)
        else:
            self.radius = max(0.5 * distance, resolution)
            if not self.surrogate.is_poised(IMPROVE * self.radius):
                yield from self._improve(self.radius)
            return was_smallest
        return False
