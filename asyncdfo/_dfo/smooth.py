"""Algorithm 1: the trust-region search of a smooth block."""

from dataclasses import replace

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import certificate
from asyncdfo._dfo.checks.for_kinks import Examined, is_kinked
from asyncdfo._dfo.checks.for_noise import PROBE, RAY, unknown_noise
from asyncdfo._dfo.models.squares import Squares
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.models.surroundings import Surroundings
from asyncdfo._dfo.samples import Sample, Samples
from asyncdfo._dfo.search import Search, axis_point
from asyncdfo._dfo.steps.max_linear import max_linear_step
from asyncdfo._dfo.steps.quadratic import box_step, length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import Asking, Model, Settle, Survey, Try
from asyncdfo.events import Reason

POOR, GOOD = 0.1, 0.7
TRUSTED, LOOSE = 30.0, 8.0
ALONE = 3
PATIENT = 2
IMPROVE = 20.0
"""After a failed step, a call goes to the geometry only if the simplex's error is this many radii or more."""
COMPANIONS = 0.3
"""How far from a trial point its companions in a batch lie, as a share of the step."""
SETBACKS = 3
"""Once this many steps have failed since the last success, noise may be the cause."""
NOISY_POISE = 2.0
"""However long noise makes the radius, a survey brings the simplex's error within this many floors."""
SPACING = 0.1


class SmoothSearch(Search):
    def __init__(self, samples: Samples, centre: Sample, radius: float) -> None:
        super().__init__(samples, centre, radius)
        self._surroundings: Surroundings | None = None
        self._surrogate: Surrogate | None = None
        self._proof: certificate.Proof | None = None
        self._examined: Examined | None = None
        self._weights = np.eye(1, len(centre.values))[0]
        self._floor = 0.0
        self._is_trusted = False
        """Whether the last step came out as predicted, as far as noise can show."""
        self._setbacks = 0
        self._quiet_radius = np.inf
        """Noise has been looked for, and cannot be why steps longer than this fail."""
        self._measured_at = centre.values

    @property
    def surroundings(self) -> Surroundings:
        old = self._surroundings
        if old is None or old.centre is not self.centre or old.version != self.samples.version:
            old = self._surroundings = Surroundings(self.samples, self.centre, self.radius, self._floor)
        return old

    @property
    def surrogate(self) -> Surrogate:
        old, around = self._surrogate, self.surroundings
        if old is None or old.around is not around:
            noise = self.noise_in(np.vstack([around.values, self.centre.values]))
            squares = None
            if self.brief.misfit is not None and len(around.offsets):
                last = old.squares if old else None
                squares = Squares(self.samples, around, float(self.measured_noise[0]), self.radius, last)
            old = self._surrogate = Surrogate(around, noise, self.radius, old, squares)
            self._floor = max(10.0 * self.samples.grid(self.centre.point), old.floor(self._weights))
        return old

    @property
    def floor(self) -> float:
        return self._floor if self.surrogate else 0.0

    @property
    def noise(self) -> Array:
        noise, squares = super().noise, self.surrogate.squares
        if squares is not None and squares.is_noisy:
            noise[0] = max(noise[0], squares.cost_noise)
        return noise

    @property
    def jacobian(self) -> tuple[Array, Array] | None:
        squares = self._surrogate and self._surrogate.squares
        return (squares.jacobian, squares.jacobian_error) if squares else None

    @property
    def _error(self) -> float:
        """E of the certificate, from the best simplex here or from the last that was surveyed."""
        return min(
            self.surroundings.error, self._proof.error_at(self.centre.point) if self._proof else np.inf
        )

    @property
    def surveyed(self) -> float:
        return self._error / certificate.poise(len(self.centre.point))

    def model(self) -> Model:
        return replace(self.surrogate.model, walls=self.walls(), axes=self.surrogate.axes(self._weights))

    def first_samples(self) -> Asking[None]:
        if self._is_covered():
            return
        size = len(self.centre.point)
        if self._error > self.radius:
            yield from self.samples.run(self._first_points(size))
        while self._error > 10.0 * self.radius and not self.obstacle:
            if not (yield from self._mend_simplex(self.radius, 10.0 * self.radius)):
                self.radius *= 0.3
                if self.radius < 1e-9:
                    break

    def _is_covered(self) -> bool:
        """Whether an earlier run's samples within the radius span the space.

        They may all lie by its answer, some way off. Then they certify nothing here, but give a gradient.
        """
        if not self.samples.inherited:
            return False
        offsets = self.surroundings.offsets
        near = offsets[np.abs(offsets).max(axis=1) <= self.radius]
        return certificate.best_simplex(near, self._floor) is not None

    def _first_points(self, size: int) -> list[Array]:
        """One along each axis, and as many on the other side as fill the last batch."""
        batch = self.brief.options.batch
        count = min(-(-size // batch) * batch, 2 * size)
        return [
            axis_point(self, k % size, (SPACING if self.brief.misfit else 1.0) * self.radius, k // size)
            for k in range(count)
        ]

    def attempt(self, order: Try) -> Asking[Sample | None]:
        self._weights = np.concatenate([[1.0], order.weights])
        extras = self._companions(order.point)
        surrogate = self.surrogate
        sample = yield from self.run_near(order.point, extras)
        if sample is not None:
            missed = sample.values - self.centre.values - surrogate.changes(sample.point - self.centre.point)
            self._is_trusted = bool(
                abs(self._weights @ missed) <= TRUSTED * np.abs(self._weights) @ surrogate.error
            )
        return sample

    def settle(self, order: Settle) -> Asking[None]:
        self._setbacks = self._setbacks + 1 if order.improve else 0 if order.move else self._setbacks
        radius = max(self.radius, self.floor)
        if order.doubt and radius < self._quiet_radius:
            yield from self._look_for_noise(radius)
        elif order.improve:
            yield from self._improve(radius)

    def survey(self, order: Survey) -> Asking[Reason]:
        radius, self._weights = order.radius, np.concatenate([[1.0], order.weights])
        if (np.abs(self.centre.values) < np.abs(self._measured_at) / 3.0)[self.measured_noise > 0].any():
            # Noise often goes with the size of the value.
            self.measured_noise, self._surroundings = np.zeros(len(self.measured_noise)), None
            yield from self._look_for_noise(self.radius)
        probed = False
        while self._error > (error := self._wanted_error(radius)) and not self.obstacle:
            distance = max(radius, self._floor)
            if not probed and distance <= RAY:
                probed = True
                yield from self._probe(self._vertices(distance, error), distance)
            elif not (yield from self._mend_simplex(distance, error)):
                break
        if self.floor > radius and self.surrogate.squares is None:
            yield from self._survey_in_noise()
        self._prove()
        resolved = max(radius, self.floor)
        if self._examined is None or self._examined.is_stale(self.centre.point, radius, resolved):
            kinked = yield from is_kinked(self.samples, self.surrogate, self._weights, resolved)
            self._examined = Examined(self.centre.point, radius, kinked)
        return "misfit" if self._examined.kinked else "reached"

    def _wanted_error(self, radius: float) -> float:
        size = len(self.centre.point)
        in_floors = certificate.poise(size) if self.brief.misfit is None else NOISY_POISE * size**0.5
        return max(certificate.poise(size) * radius, in_floors * self._floor)

    def _survey_in_noise(self) -> Asking[None]:
        """Noise can hide a slope along a flat valley, which only a longer base shows."""
        size = len(self.centre.point)
        error = (LOOSE if self._is_trusted else NOISY_POISE) * size**0.5
        for _ in range(2 * size):
            point = self.surroundings.gap(
                self.surrogate.floors(self._weights),
                error,
                self._downhill(),
            )
            if point is None or self.obstacle:
                break
            yield from self.samples.run_one(point)

    def _downhill(self) -> Array:
        return np.asarray(-self._weights @ (self._surrogate or self.surrogate).model.gradient)

    def _companions(self, trial: Array) -> list[Array]:
        """Points for the spare workers: those that teach most about the trial point's surroundings."""
        spare = self.brief.options.batch - 1
        if not spare or trial in self.samples:
            return []
        distance = max(COMPANIONS * length(trial - self.centre.point), self.floor)
        return self.surrogate.most_telling(spare, distance, trial, self._weights)

    def _improve(self, radius: float) -> Asking[None]:
        """After a failed step."""
        if self._setbacks >= PATIENT:
            axes, around = self.surrogate.axes(self._weights), self.surroundings
            simplex = (
                around.simplex
                if axes is None
                else certificate.best_simplex(np.linalg.solve(axes, around.offsets.T).T, around.nearest)
            )
            if simplex is None or simplex.error > IMPROVE * radius:
                count, centre = self.brief.options.batch, self.centre.point
                yield from self.samples.run(
                    self.surrogate.most_telling(count, radius, centre, self._weights, axes)
                )

    def _look_for_noise(self, radius: float) -> Asking[None]:
        grid = 100.0 * self.samples.grid(self.centre.point)
        self._quiet_radius = 0.1 * radius
        points = self.surrogate.most_telling(
            1, max(min(PROBE, 1e-3 * radius), grid), self.centre.point, self._weights
        )
        yield from self._probe(points, max(min(RAY, 0.02 * radius), grid))

    def _probe(self, points: list[Array], ray: float) -> Asking[None]:
        """Run points next to the centre, and measure the noise if the model cannot explain the first."""
        surrogate = self.surrogate
        probe = next(filter(None, (yield from self.samples.run(points))), None)
        if probe is None or probe is self.centre or not surrogate.estimates:
            return
        noise = yield from unknown_noise(self.samples, surrogate, probe, ray)
        if noise.any():
            self.measured_noise, self._measured_at = (
                np.maximum(self.measured_noise, noise),
                self.centre.values,
            )
            # The priors have been bent to explain the noise.
            self._surrogate = self._proof = None
            self._floor, self._surroundings = self.floor, None

    def _vertices(self, distance: float, error: float) -> list[Array]:
        return self.surroundings.vertices(self.brief.options.batch, distance, error, self._downhill())

    def _mend_simplex(self, distance: float, error: float) -> Asking[bool]:
        """Model improvement. False if no point at this distance is left to try."""
        calls = self.samples.calls
        yield from self.samples.run(self._vertices(distance, error))
        return self.samples.calls > calls

    def _prove(self) -> certificate.Proof | None:
        around, centre = self.surroundings, self.centre.point
        if around.simplex is not None and around.error <= self._error:
            noise = self.surrogate.error
            self._proof = certificate.measure(around.simplex, centre, around.offsets, around.changes, noise)
        return self._proof

    def _is_stationary(self, subproblem: Subproblem, radius: float) -> bool:
        proof = self._prove()
        assert proof is not None
        gradient, weights = subproblem.gradient(self.centre, proof.gradients)
        lipschitz = certificate.poise(len(gradient)) * (np.abs(weights) @ proof.lipschitz)
        curvature = subproblem.penalty_curvature(proof.gradients) + lipschitz
        return certificate.is_stationary(gradient, curvature, *self.room(), radius)

    def reach(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        tolerance = resolution = min(subproblem.order.tolerance, self.first_radius)
        poise = certificate.poise(len(self.centre.point))
        exhausted = False  # whether a step as short as the resolution has failed
        at_once = self.brief.options.preset != "published"
        # Joint steps do the descending, and a block on its own could follow an error in λ for ever.
        allowed = self.samples.calls + ALONE * (2 + len(self.centre.point)) if at_once else np.inf
        while True:
            radius, resolution = max(tolerance, self.floor), max(resolution, self.floor)
            self.radius = max(self.radius, resolution)
            step, predicted, walled = self._step(subproblem)

            # Step 1, the criticality check.
            lost_in_noise = predicted <= 2.0 * np.abs(self._weights) @ self.noise
            if at_once and self._error <= poise * radius and self._is_stationary(subproblem, radius):
                return radius, "noise" if radius > subproblem.order.tolerance else "reached"
            critical = exhausted or lost_in_noise or length(step) < 0.5 * resolution
            fully_linear = critical and self._error <= poise * resolution
            if critical and walled:
                return radius, "failures"
            if fully_linear and radius > subproblem.order.tolerance:
                return radius, "noise"
            if fully_linear and self._is_stationary(subproblem, radius):
                return radius, "reached"
            if self.obstacle:
                return self.radius, self.obstacle
            if self.samples.calls >= allowed:
                return radius, "misfit" if self.walls() is None else "failures"

            if not critical:
                exhausted = yield from self._take(subproblem, step, predicted, resolution)
            elif fully_linear or not (yield from self._mend_simplex(resolution, poise * resolution)):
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
            self._setbacks += 1
            if self._setbacks >= SETBACKS and self.radius < self._quiet_radius:
                yield from self._look_for_noise(self.radius)
            else:
                yield from self._improve(self.radius)
            return was_smallest
        self._setbacks = 0
        return False
