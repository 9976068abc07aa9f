"""A walk on a grid, for when all variables are discrete, so that a point costs one call and no local run.

Between tight limits few points of a grid meet them all, and those are no neighbours. So the walk follows
the objective plus a price on the violation, which it raises while it is outside and lowers while inside.
"""

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array
from asyncdfo._search import settings
from asyncdfo._search.shared.jumps import BlockModels
from asyncdfo._search.shared.points import Point
from asyncdfo._search.shared.wide_state import WideState


class Walk:
    def __init__(self, state: WideState, start: Point) -> None:
        self._state, self._space, self._path = state, state.space, [start]
        self._random = np.random.default_rng(
            [state.compiled.options.seed, *(each.calls for each in state.reports)]
        )
        self._penalty = 0.0

    def _merit(self, point: Point) -> float:
        return point.objective + self._penalty * point.violation

    def run(self) -> Steps[Point]:
        """Returns the best point that it has come to."""
        state = self._state
        best = centre = self._path[0]
        size = max(int(each.moves.sum()) for each in state.spaces)
        idle = resting = 0
        radius, failed = 1.0, list[Array]()
        while idle < size * min(2 * (size + 1), settings.MAX_IDLE_WALK_CALLS_PER_INPUT):
            models = yield from state.models(centre)
            self._penalty = self._penalty or self._first_penalty(models, centre)
            if (at := self._next(models, centre, radius, failed)) is None:
                break
            idle, resting = idle + 1, resting + 1
            if (point := (yield from state.visit(at, centre))) is None:
                failed.append(at)
                continue
            self._path.append(point)
            if point.beats(best):
                best, idle = point, 0
                yield from state.announce_move(best)
            is_lower = self._merit(point) < self._merit(centre)
            radius = float(
                np.clip(
                    radius * (1.5 if is_lower else 0.8), settings.MIN_WALK_RADIUS, settings.MAX_WALK_RADIUS
                )
            )
            if not is_lower and resting >= size:
                self._penalty *= (
                    settings.WALK_PENALTY_GROWTH if centre.violation else 1 / settings.WALK_PENALTY_SHRINK
                )
            if is_lower or resting >= size:
                centre, resting = min(self._path, key=self._merit), 0
        return best

    def _first_penalty(self, models: BlockModels, centre: Point) -> float:
        objectives, _ = models.objectives_and_violations(
            np.array(list(self._space.neighbours(centre.at, self._space.moves)))
        )
        finite = np.append(objectives[np.isfinite(objectives)], centre.objective)
        return settings.FIRST_WALK_PENALTY * float(np.ptp(finite) or 1.0)

    def _next(self, models: BlockModels, centre: Point, radius: float, failed: list[Array]) -> Array | None:
        space, lengths = self._space, radius * self._space.spacing(centre.at)
        low, high = centre.at - 2.0 * lengths * space.width, centre.at + 2.0 * lengths * space.width
        seen = np.array([*failed, *(point.at for point in self._path)])
        best, least = centre.at, np.inf
        for share in (1.0, 0.7, 0.5):
            points = space.scattered(
                best,
                np.maximum(share * lengths, 0.5 * lengths / radius),
                settings.WALK_CANDIDATES,
                self._random,
            )
            points = space.snapped(np.where(space.unordered, points, points.clip(low, high)))
            objectives, violations = models.objectives_and_violations(points)
            merits = objectives + self._penalty * violations
            merits[cdist(points, seen).min(axis=1) == 0] = np.inf
            if merits.min() < least:
                best, least = points[merits.argmin()], merits.min()
        return None if np.isinf(least) else best
