"""Algorithm 1: the trust-region search of a smooth block."""

from dataclasses import replace

import numpy as np

from asyncdfo._base.ratios import GOOD, POOR
from asyncdfo._base.types import Array
from asyncdfo._dfo import certificate
from asyncdfo._dfo.knowledge import Knowledge
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.search import Search, axis_point
from asyncdfo._dfo.steps.max_linear import max_linear_step
from asyncdfo._dfo.steps.quadratic import box_step, length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._dfo.survey import Surveyor
from asyncdfo._messages import Asking, Model, Settle, Survey, Try
from asyncdfo.events import Reason

SETBACKS = 3
"""A block on its own looks for noise after this many failed steps in a row."""
ROUGH, TINIEST = 10.0, 1e-9
"""A first model may have this many radii of error. Where calls fail, the radius may fall to this."""
COMPANIONS = 0.15
"""How far from a trial point its companions in a batch lie, as a share of the step."""
RESIDUAL_SPACING = 0.1
"""In radii. The first samples of residuals need teach no curvature, so they lie near, for a true slope."""
# With more parameters than this, steps teach too little to keep a Jacobian true. After so many that each gain
# less than this share of the misfit, it is measured anew, over this distance.
MANY, CREEPING, SLOW, REFRESH = 30, 6, 1e-3, 1e-5
ALONE = 3
"""Where joint steps do the descending, a sweep gets this many calls for each input and two more. On its own,
a block could follow an error in λ for ever."""
BLOCKED = 5.0
"""A wall is in the way if it stops a step of this many tolerances. A shorter one ends by the optimum."""
CLOSER, CLOSEST = 0.2, 1e-3
"""A block that cannot pass the gate looks this much closer each time, down to this share of the tolerance."""


class SmoothSearch(Search):
    def __init__(self, samples: SampleSet, centre: Sample, radius: float) -> None:
        super().__init__(samples, centre, radius)
        self.knowledge = Knowledge(self)
        self._surveyor = Surveyor(self, self.knowledge)
        self._setbacks = self._creeping = 0

    @property
    def floor(self) -> float:
        return self.knowledge.floor

    @property
    def noise(self) -> Array:
        noise, squares = super().noise, self.knowledge.surrogate.squares
        if squares is not None and squares.is_noisy:
            noise[0] = max(noise[0], squares.cost_noise)
        return noise

    @property
    def jacobian(self) -> tuple[Array, Array] | None:
        squares = self.knowledge.last and self.knowledge.last.squares
        return (squares.jacobian, squares.jacobian_error) if squares else None

    @property
    def surveyed(self) -> float:
        return self.knowledge.error / self.knowledge.poise

    def model(self) -> Model:
        return replace(self.knowledge.surrogate.model, walls=self.walls())

    def first_samples(self) -> Asking[None]:
        if self._is_covered():
            return
        knowledge = self.knowledge
        if knowledge.error > self.radius:
            yield from self.samples.run(self._first_points())
        # Only where some of those have failed is there more to do.
        while (
            knowledge.error > (error := ROUGH * self.radius) and not self.obstacle and self.radius > TINIEST
        ):
            if not (yield from knowledge.learn_from(knowledge.vertices(self.radius, error))):
                self.radius *= CLOSER

    def _is_covered(self) -> bool:
        """Whether an earlier run's samples within the radius span the space.

        They may all lie by its answer, some way off. Then they certify nothing here, but give a gradient.
        """
        if not self.samples.ledger.inherited:
            return False
        offsets = self.knowledge.surroundings.offsets
        return certificate.best_simplex(offsets[np.abs(offsets).max(axis=1) <= self.radius], 0.0) is not None

    def _first_points(self) -> list[Array]:
        """One along each axis, and as many on the other side as fill the last batch."""
        batch, size = self.brief.options.batch, len(self.centre.point)
        count = min(-(-size // batch) * batch, 2 * size)
        distance = self.radius * (1.0 if self.brief.misfit is None else RESIDUAL_SPACING)
        return [axis_point(self, k % size, distance, k // size) for k in range(count)]

    def attempt(self, order: Try) -> Asking[Sample | None]:
        self.knowledge.weights = np.concatenate([[1.0], order.weights])
        sample = yield from self.run_near(order.point, self._companions(order.point))
        if sample is not None and self.brief.misfit is not None and len(sample.point) > MANY:
            is_slow = self.centre.values[0] - sample.values[0] < SLOW * abs(self.centre.values[0])
            self._creeping = self._creeping + 1 if is_slow else 0
        return sample

    def settle(self, order: Settle) -> Asking[None]:
        if self._creeping >= CREEPING:
            self._creeping = 0
            yield from self._surveyor.survey(self.brief.options.tolerance or REFRESH)
        elif order.doubt:
            yield from self._surveyor.suspect_noise(max(self.radius, self.floor))

    def survey(self, order: Survey) -> Asking[Reason]:
        self.knowledge.weights = np.concatenate([[1.0], order.weights])
        return "misfit" if (yield from self._surveyor.survey(order.radius)) else "reached"

    def _companions(self, trial: Array) -> list[Array]:
        """Points for the spare workers: those that teach most about the trial point's surroundings."""
        spare = self.brief.options.batch - 1
        if not spare or trial in self.samples:
            return []
        distance = max(COMPANIONS * length(trial - self.centre.point), self.floor)
        return self.knowledge.most_telling(spare, distance, trial)

    def _is_certified(self, subproblem: Subproblem, radius: float) -> bool:
        """Whether the model is fully linear on this radius, and its projected gradient small against it."""
        knowledge = self.knowledge
        if knowledge.error > knowledge.poise * radius or (proof := knowledge.prove()) is None:
            return False
        gradient, weights = subproblem.gradient(self.centre, proof.gradients)
        lipschitz = knowledge.poise * (np.abs(weights) @ proof.lipschitz)
        curvature = subproblem.penalty_curvature(proof.gradients) + lipschitz
        return certificate.is_stationary(gradient, curvature, *self.room(), radius)

    def reach(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        knowledge, wanted = self.knowledge, subproblem.order.tolerance
        tolerance = resolution = min(wanted, self.first_radius)
        exhausted = False  # whether a step as short as the resolution has failed
        on_its_own = subproblem.order.descend
        allowed = np.inf if on_its_own else self.samples.ledger.calls + ALONE * (2 + len(self.centre.point))
        while True:
            radius, resolution = max(wanted, self.floor), max(resolution, self.floor)
            rests_on_survey = radius > wanted and self._surveyor.sees_past_noise
            if not on_its_own and (rests_on_survey or self._is_certified(subproblem, radius)):
                return radius, "noise" if radius > wanted else "reached"
            radius, self.radius = max(tolerance, self.floor), max(self.radius, resolution)
            step, predicted, walled = self._step(subproblem)

            # Step 1, the criticality check.
            lost_in_noise = predicted <= 2.0 * np.abs(knowledge.weights) @ self.noise
            critical = exhausted or lost_in_noise or length(step) < 0.5 * resolution
            fully_linear = critical and knowledge.error <= knowledge.poise * resolution
            if critical and walled:
                return radius, "failures"
            if fully_linear and radius > wanted:
                return radius, "noise"
            if fully_linear and self._is_certified(subproblem, radius):
                return radius, "reached"
            if self.obstacle:
                return self.radius, self.obstacle
            if self.samples.ledger.calls >= allowed:
                return radius, "misfit" if self.walls() is None else "failures"

            if not critical:
                exhausted = yield from self._take(subproblem, step, predicted, resolution)
            elif fully_linear or not (
                yield from knowledge.learn_from(knowledge.vertices(resolution, knowledge.poise * resolution))
            ):
                # No step this long helps, yet the gate cannot be passed: look closer, if that can help.
                if reason := self._dead_end(resolution, tolerance, fully_linear=fully_linear):
                    return radius, reason
                self.radius = resolution = CLOSER * resolution
                exhausted = False

    def _dead_end(self, resolution: float, tolerance: float, *, fully_linear: bool) -> Reason | None:
        if self.walls() is not None:
            return "failures"
        if resolution > max(self.floor, CLOSEST * tolerance):
            return None
        if not fully_linear:
            return "failures"
        return "noise" if resolution <= self.floor else "misfit"

    def _step(self, subproblem: Subproblem) -> tuple[Array, float, bool]:
        """Step 2: the step, the fall that the model predicts, and whether a wall is in the way."""
        model = self.model()
        self.knowledge.weights = subproblem.gradient(self.centre, model.gradient)[1]
        gradient, hessian = subproblem.quadratic(self.centre, model)
        step = box_step(gradient, hessian, self.radius, *self.room())
        walled = model.walls is not None and bool((model.walls @ np.append(1.0, step) > 0).any())
        blocked = walled and length(step) >= BLOCKED * subproblem.order.tolerance
        if walled:
            cut = np.append(0.0, gradient)[None]
            step = max_linear_step(cut, hessian, self.radius, *self.room(), model.walls)[0]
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
            self.radius, self._setbacks = max(0.5 * distance, resolution), self._setbacks + 1
            if self._setbacks >= SETBACKS:
                yield from self._surveyor.suspect_noise(self.radius)
            return was_smallest
        self._setbacks = 0
        return False
