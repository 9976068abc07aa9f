"""Algorithm 2 as published: a max-linear model made of random unit directions."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.smooth import SmoothSearch
from asyncdfo._dfo.steps.max_linear import max_linear_step
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._dfo.subproblem import Subproblem
from asyncdfo._messages import Asking
from asyncdfo.events import Reason

# The paper gives no values for these.
ACCEPT = 1e-8  # η̄₁
FORCE, FORCE_POWER = 1e-3, 1.1  # θ̄ and p̄ + 1
CRITICAL = 10.0  # ε̄
SHRINK, GROW = 0.7, 2.0  # ζ̄₁ and ζ̄₂
NEAR = 10.0  # ζ̄
LOCALITY = 1e-5  # δ
HESSIAN_BOUND, HESSIAN_POWER = 1e3, 0.25  # M = m, and ϑ
# A sweep begins at this many tolerances or more, or else a block that has passed one gate would pass them
# all.
RESTART = 10.0


def bounded(hessian: Array, radius: float) -> Array:
    """Assumption 4."""
    curvatures, axes = np.linalg.eigh(hessian)
    bound = HESSIAN_BOUND * radius**-HESSIAN_POWER
    return np.asarray((axes * np.clip(curvatures, -bound, bound)) @ axes.T)


def displacements(directions: Array, offsets: Array, rises: Array) -> Array:
    """β̃: how far each direction's plane must be lowered to pass under all the samples."""
    excess = directions @ offsets.T - rises + LOCALITY * np.einsum("ij,ij->i", offsets, offsets)
    return np.asarray(excess.max(axis=1, initial=0.0))


class DirectionSearch(SmoothSearch):
    """The quadratic model supplies the Hessian. Samples and directions both outlast a sweep."""

    def __init__(self, samples: SampleSet, centre: Sample, radius: float) -> None:
        super().__init__(samples, centre, radius)
        self._random = np.random.default_rng([self.brief.options.seed, self.brief.number])
        self._directions = np.empty((0, len(centre.point)))

    def reach(self, subproblem: Subproblem) -> Asking[tuple[float, Reason]]:
        tolerance = subproblem.order.tolerance
        self.radius = max(self.radius, min(RESTART * max(tolerance, self.floor), self.first_radius))
        while self.radius > max(tolerance, self.floor):
            if self.obstacle:
                return self.radius, self.obstacle
            step = self._max_linear_step(subproblem)
            sample = (yield from self.run_near(self.destination(step))) if step.any() else None
            fall = 0.0 if sample is None else subproblem.fall(self.centre, sample)
            if sample is not None and fall > 0.0 and fall >= ACCEPT * FORCE * length(step) ** FORCE_POWER:
                self.move(sample)
                self.radius = min(GROW * self.radius, 1e3 * self.first_radius)
            else:
                self.radius *= SHRINK
        return self.radius, "noise" if self.radius > tolerance else "reached"

    def _max_linear_step(self, subproblem: Subproblem) -> Array:
        """Steps 1 to 3."""
        size, surrogate = len(self.centre.point), self.knowledge.surrogate
        hessian = subproblem.quadratic(self.centre, surrogate.model)[1]
        new = self._random.standard_normal((1, size))
        self._directions = np.concatenate([self._directions[-5 * size :], new / length(new[0])])
        around = self.knowledge.surroundings
        near = np.linalg.norm(around.offsets, axis=1) <= NEAR * self.radius
        offsets = around.offsets[near]
        rises = subproblem.rises(self.centre, offsets, around.changes[near])
        hessian = bounded(hessian, self.radius)

        def solve() -> tuple[Array, Array]:
            cuts = np.column_stack([-displacements(self._directions, offsets, rises), self._directions])
            return max_linear_step(cuts, hessian, self.radius, *self.room())

        step, multipliers = solve()
        if length(multipliers @ self._directions) < CRITICAL * self.radius**0.5:
            self._directions = self._directions[-1:]
            step = solve()[0]
        return step
