"""What the smooth and the nonsmooth search share: a centre, a radius, noise, and failed calls."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.failures.failing_region import find_wall
from asyncdfo._dfo.failures.retry_beside import NearbyRetries
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import Asking, EndStep, Model, Roughness, TryStep
from asyncdfo.events import Reason


class Search(ABC):
    """One block's trust-region loop. It lives for the whole run, so its samples outlast every sweep."""

    def __init__(self, samples: SampleSet, centre: Sample, radius: float) -> None:
        self.samples = samples
        self.brief = samples.brief
        self.centre = centre
        self.radius = self.first_radius = radius
        self._retries = NearbyRetries(samples)
        self._failed: list[Array] = []
        self.roughness: Roughness | None = None

    @abstractmethod
    def first_samples(self) -> Asking[None]:
        """Sample enough around the centre for a first model."""

    @abstractmethod
    def solve_subproblem(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        """Descend on the subproblem until the gate may be passed. Returns the radius and the reason."""

    @abstractmethod
    def try_step(self, order: TryStep) -> Asking[Sample | None]:
        """Run the block's part of a joint step."""

    @abstractmethod
    def end_step(self, order: EndStep) -> Asking[None]:
        """Learn from a joint step, once the centre and the radius are updated."""

    def update_models(self) -> None:  # noqa: B027
        """Bring `model`, `floor` and `noise` up to date with the samples, if they are not always so."""

    @abstractmethod
    def model(self) -> Model:
        """The model about the centre."""

    @property
    @abstractmethod
    def floor(self) -> float:
        """The noise floor: the radius below which noise or rounded inputs make a call worthless."""

    @property
    def certified_radius(self) -> float:
        """The least radius on which the model is fully linear with no further call. 0 if none is needed."""
        return 0.0

    @property
    def measured_noise(self) -> Array:
        return self.roughness.levels if self.roughness else np.zeros(len(self.centre.values))

    @property
    def noise(self) -> Array:
        """The standard deviation of each value at the centre."""
        return self.noise_in(self.centre.values)

    def noise_in(self, values: Array) -> Array:
        """The largest of the stated noise, the measured noise, and the rounding that the digits show."""
        return np.maximum(self.samples.known_noise.of(values), self.measured_noise)

    @property
    def obstacle(self) -> Reason | None:
        """What keeps the block from making another call, if anything."""
        if self.samples.left <= 0:
            return "budget"
        return "failures" if self.samples.ledger.failures_in_a_row >= settings.MAX_FAILURES_IN_A_ROW else None

    def move(self, sample: Sample) -> None:
        self.centre = sample
        self.samples.centre_on(sample.point)

    def set_radius(self, radius: float) -> None:
        self.radius = radius

    def bound_offsets(self) -> tuple[Array, Array]:
        """The bounds, as offsets from the centre."""
        point = self.centre.point
        return np.minimum(self.samples.lower - point, 0.0), np.maximum(self.samples.upper - point, 0.0)

    def destination(self, step: Array) -> Array:
        """The centre plus a step, exactly on a bound if the step was cut there."""
        lower, upper = self.bound_offsets()
        point = np.where(step <= lower, self.samples.lower, self.centre.point + step)
        return np.where(step >= upper, self.samples.upper, point)

    def run_near(self, point: Array, extras: Sequence[Array] = ()) -> Asking[Sample | None]:
        """Run a point, or one just beside it. If all of those fail, the point marks a failing region."""
        if same_point := self.samples.within(
            point,
            min(
                settings.SAME_POINT_DISTANCE,
                settings.SAME_POINT_STEP_SHARE * length(point - self.centre.point),
            ),
        ):
            return same_point
        fresh = point not in self.samples
        sample = (yield from self.samples.run([point, *extras]))[0]
        if sample is not None or not fresh:
            return sample
        if sample := (yield from self._retries.retry(point, self.centre.point - point)):
            return sample
        if self.samples.left > 0:
            self._failed = [*self._failed[-settings.MAX_FAILED_POINTS_KEPT :], point]
        return None

    def check_alive(self) -> Asking[None]:
        """After many failures, call between points that worked. If that fails, the simulator is broken."""
        if self.obstacle == "failures":
            offsets = self.samples.points - self.centre.point
            share = 0.5 + 0.4 * math.sin(self.samples.ledger.calls)  # a new point each time
            yield from self.samples.run_one(self.centre.point + share * offsets.mean(axis=0))

    def walls(self) -> Array | None:
        """A plane between the points that work and those that fail, as a row of `Model.walls`."""
        if not self._failed:
            return None
        centre = self.centre.point
        return find_wall(self.samples.points - centre, np.array(self._failed) - centre, self.radius)


def axis_point(search: Search, axis: int, distance: float, side: int) -> Array:
    """A first sample along an axis. Side 0 is the side with room. Side 1 is opposite, or twice as far."""
    lower, upper = search.bound_offsets()
    below, above = -lower[axis], upper[axis]
    distance = min(distance, settings.MAX_SPACING_RANGE_SHARE * (below + above))
    sign = 1.0 if above >= distance else -1.0
    behind, ahead = (below, above) if sign > 0 else (above, below)
    step = np.zeros(len(lower))
    if side == 0:
        step[axis] = sign * distance
    elif behind >= settings.MIN_OPPOSITE_SPACING_SHARE * distance:
        step[axis] = -sign * min(distance, behind)
    else:
        step[axis] = sign * min(2.0 * distance, ahead)
    return search.destination(step)
