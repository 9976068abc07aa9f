"""What the smooth and the nonsmooth search have in common: a centre, a radius, and ways round failures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.failures.failing_region import find_wall
from asyncdfo._dfo.failures.retry_beside import Nudger
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import Asking, Model, Settle, Survey, Try
from asyncdfo.events import Reason

# A block whose calls fail this many times in a row is given up.
PATIENCE = 25
GRID_FLOOR = 10.0
"""A deck that rounds its inputs puts a floor of this many of its steps under the radius."""
TWIN, TWIN_SHARE = 1e-10, 1e-6
"""A sample stands for a point within this distance and this share of the step: a QP is no more exact."""
FAILED_POINTS = 200
"""So many place a wall. Older ones lie where the search no longer is."""
WIDEST_SPACING, ROOM_BEHIND = 0.4, 0.3
"""As shares of a range, so that one side has room; and of the spacing, for a sample on the other side."""


class Search(ABC):
    """One block's trust-region loop. It lives for the whole run, so its samples outlast every sweep."""

    def __init__(self, samples: SampleSet, centre: Sample, radius: float) -> None:
        self.samples = samples
        self.brief = samples.brief
        self.centre = centre
        self.radius = self.first_radius = radius
        self._nudger = Nudger(samples)
        self._failed: list[Array] = []
        self._stated_noise = self._flatten_noise()
        self.measured_noise = np.zeros(len(centre.values))

    @abstractmethod
    def first_samples(self) -> Asking[None]:
        """Sample enough around the centre for a first model."""

    @abstractmethod
    def reach(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        """Descend on the subproblem, never rising, until the gate may be passed. Returns the radius there."""

    @abstractmethod
    def attempt(self, order: Try) -> Asking[Sample | None]:
        """Run the block's part of a joint step."""

    @abstractmethod
    def settle(self, order: Settle) -> Asking[None]:
        """Learn from a joint step, once the centre and the radius are updated."""

    @abstractmethod
    def model(self) -> Model:
        """The model about the centre."""

    @property
    @abstractmethod
    def floor(self) -> float:
        """The radius below which noise or rounding makes calls worthless."""

    def survey(self, order: Survey) -> Asking[Reason]:
        """Sample until the model is fully linear on this radius, if that is a thing for this search."""
        yield from ()
        return "reached"

    @property
    def jacobian(self) -> tuple[Array, Array] | None:
        """Of the residuals, if there are any, and the error in each of its columns."""
        return None

    @property
    def surveyed(self) -> float:
        return 0.0

    @property
    def noise(self) -> Array:
        """The standard deviation of each value at the centre."""
        return self.noise_in(self.centre.values)

    def noise_in(self, values: Array) -> Array:
        """What is stated, what the printed digits show, or what has been measured."""
        return np.maximum(
            np.maximum(self._stated_noise, self.measured_noise), self.samples.digits.noise(values)
        )

    @property
    def obstacle(self) -> Reason | None:
        """What keeps the block from making another call, if anything."""
        if self.samples.left <= 0:
            return "budget"
        return "failures" if self.samples.ledger.failures_in_a_row >= PATIENCE else None

    def move(self, sample: Sample) -> None:
        self.centre = sample
        self.samples.centre_on(sample.point)

    def room(self) -> tuple[Array, Array]:
        """The bounds, as offsets from the centre."""
        point = self.centre.point
        return np.minimum(self.samples.lower - point, 0.0), np.maximum(self.samples.upper - point, 0.0)

    def destination(self, step: Array) -> Array:
        """The centre plus a step, exactly on a bound if the step was cut there."""
        lower, upper = self.room()
        point = np.where(step <= lower, self.samples.lower, self.centre.point + step)
        return np.where(step >= upper, self.samples.upper, point)

    def run_near(self, point: Array, extras: Sequence[Array] = ()) -> Asking[Sample | None]:
        """Run a point, or one just beside it. If all of those fail, the point marks a failing region."""
        if twin := self.samples.within(point, min(TWIN, TWIN_SHARE * length(point - self.centre.point))):
            return twin
        fresh = point not in self.samples
        sample = (yield from self.samples.run([point, *extras]))[0]
        if sample is not None or not fresh:
            return sample
        if sample := (yield from self._nudger.rescue(point, self.centre.point - point)):
            return sample
        if self.samples.left > 0:
            self._failed = [*self._failed[-FAILED_POINTS:], point]
        return None

    def check_alive(self) -> Asking[None]:
        """Between two points that worked, a call tells a failing region from a simulator that has broken."""
        if self.obstacle == "failures":
            offsets = self.samples.points - self.centre.point
            share = 0.5 + 0.4 * math.sin(self.samples.ledger.calls)  # a new point each time
            yield from self.samples.run_one(self.centre.point + share * offsets.mean(axis=0))

    def walls(self) -> Array | None:
        if not self._failed:
            return None
        centre = self.centre.point
        return find_wall(self.samples.points - centre, np.array(self._failed) - centre, self.radius)

    def _flatten_noise(self) -> Array:
        stated, outputs = self.brief.noise, self.centre.outputs
        sizes = {name: np.size(outputs.get(name, ())) for name in self.brief.outputs}
        coupled = [stated.get(name, 0.0) for name, size in sizes.items() for _ in range(size)]
        return np.array([abs(self.brief.weight) * stated.get("cost", 0.0), *coupled])


def axis_point(search: Search, axis: int, distance: float, side: int) -> Array:
    """A point along an axis. Side 0 is where there is room, and side 1 the other way or else twice as far."""
    lower, upper = search.room()
    below, above = -lower[axis], upper[axis]
    distance = min(distance, WIDEST_SPACING * (below + above))
    sign = 1.0 if above >= distance else -1.0
    behind, ahead = (below, above) if sign > 0 else (above, below)
    step = np.zeros(len(lower))
    if side == 0:
        step[axis] = sign * distance
    elif behind >= ROOM_BEHIND * distance:
        step[axis] = -sign * min(distance, behind)
    else:
        step[axis] = sign * min(2.0 * distance, ahead)
    return search.destination(step)
