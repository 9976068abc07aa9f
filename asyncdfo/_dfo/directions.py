"""Algorithm 2 as published: a max-linear model made of random unit directions."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.smooth import SmoothSearch
from asyncdfo._dfo.steps.max_linear import max_linear_step
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import Asking
from asyncdfo.events import Reason


def bounded(hessian: Array, radius: float) -> Array:
    """Assumption 4."""
    curvatures, axes = np.linalg.eigh(hessian)
    bound = settings.HESSIAN_BOUND * radius**-settings.HESSIAN_BOUND_POWER
    return np.asarray((axes * np.clip(curvatures, -bound, bound)) @ axes.T)


def displacements(directions: Array, offsets: Array, increases: Array) -> Array:
    """β̃: how far each direction's plane must be lowered to pass under all the samples."""
    excess = (
        directions @ offsets.T
        - increases
        + settings.DIRECTION_LOCALITY * np.einsum("ij,ij->i", offsets, offsets)
    )
    return np.asarray(excess.max(axis=1, initial=0.0))


class DirectionSearch(SmoothSearch):
    """The quadratic model supplies the Hessian. Samples and directions both outlast a sweep."""

    def __init__(self, samples: SampleSet, centre: Sample, radius: float) -> None:
        super().__init__(samples, centre, radius)
        self._random = np.random.default_rng([self.brief.options.seed, self.brief.number])
        self._directions = np.empty((0, len(centre.point)))

    def solve_subproblem(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        tolerance = subproblem.order.tolerance
        self.models.update()
        self.radius = max(
            self.radius,
            min(settings.DIRECTION_RESTART_TOLERANCES * max(tolerance, self.floor), self.first_radius),
        )
        while self.radius > max(tolerance, self.floor):
            if self.obstacle:
                return self.radius, self.obstacle
            step = self._max_linear_step(subproblem)
            sample = (yield from self.run_near(self.destination(step))) if step.any() else None
            decrease = 0.0 if sample is None else subproblem.decrease(self.centre, sample)
            if (
                sample is not None
                and decrease > 0.0
                and decrease
                >= settings.DIRECTION_ACCEPT_RATIO
                * settings.DIRECTION_FORCING_FACTOR
                * length(step) ** settings.DIRECTION_FORCING_POWER
            ):
                self.move(sample)
                self.radius = min(settings.DIRECTION_RADIUS_GROWTH * self.radius, 1e3 * self.first_radius)
            else:
                self.radius *= settings.DIRECTION_RADIUS_SHRINK
            self.models.update()
        return self.radius, "noise" if self.radius > tolerance else "reached"

    def _max_linear_step(self, subproblem: Subproblem) -> Array:
        """Steps 1 to 3."""
        size, surrogate = len(self.centre.point), self.models.update()
        hessian = subproblem.quadratic(self.centre, surrogate.model)[1]
        new = self._random.standard_normal((1, size))
        self._directions = np.concatenate([self._directions[-5 * size :], new / length(new[0])])
        geometry = self.models.geometry
        near = np.linalg.norm(geometry.offsets, axis=1) <= settings.DIRECTION_SAMPLE_RADII * self.radius
        offsets = geometry.offsets[near]
        increases = subproblem.increases(self.centre, offsets, geometry.changes[near])
        hessian = bounded(hessian, self.radius)

        def solve() -> tuple[Array, Array]:
            cuts = np.column_stack([-displacements(self._directions, offsets, increases), self._directions])
            return max_linear_step(cuts, hessian, self.radius, *self.bound_offsets())

        step, multipliers = solve()
        if length(multipliers @ self._directions) < settings.DIRECTION_RESET_THRESHOLD * self.radius**0.5:
            self._directions = self._directions[-1:]
            step = solve()[0]
        return step
