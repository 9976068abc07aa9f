"""The passes of the search: where each looks, when its radius shrinks, and when no further one pays.

A descent begins with a wide radius about the best point, and ends when that has shrunk away. On rugged ground
a detour follows. It holds one variable away from its best value, to look beyond the nearest ridge or cliff.
"""

import math
from collections import Counter
from itertools import cycle

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._rough import settings
from asyncdfo._rough.candidates import Candidates
from asyncdfo._rough.ground import Ground, Visited
from asyncdfo._rough.prospects import Prospects
from asyncdfo._search.shared.projection import holds, projected


class Passes:
    def __init__(
        self,
        ground: Ground,
        first_objective: float,
        random: np.random.Generator,
        *,
        may_roam: bool,
        is_rough: bool,
    ) -> None:
        """`first_objective` is the one that the run began with, signed for a minimization."""
        self._ground, self._first_objective, self._random = ground, first_objective, random
        self._candidates, self._options = Candidates(ground, random), ground.compiled.options
        self._is_rough = is_rough
        self._size = int(ground.moving.sum())
        self._box = self._whole_box = ground.space.lower, ground.space.upper
        self._detour_calls: float = math.inf
        """The calls without gain that a detour has left."""
        self._detours: Counter[tuple[int, int]] = Counter()
        self._radius = settings.FIRST_RADIUS
        self._least_radius = self._last_radius = max(settings.MIN_RADIUS, self._options.tolerance or 0.0)
        self._failed_steps, self._caution = 0.0, 1.0
        self._idle, self._record, self._calls = 0.0, self.best, 0
        self._distances = cycle(settings.DETOUR_DISTANCES)
        self._patience: int | None = None if may_roam else 0
        self._shape = np.ones(ground.space.size)
        """Times the radius, how far each variable may move."""

    @property
    def best(self) -> Visited:
        return min(self._ground.visited, key=lambda each: each.rank)

    @property
    def has_idled(self) -> bool:
        return self._idle > 0

    def _gained(self) -> float:
        objective = self.best.point.objective
        return abs(self._first_objective - objective) or abs(objective) or 1.0

    def _is_in_box(self, visited: Visited) -> bool:
        return bool(((self._box[0] <= visited.point.at) & (visited.point.at <= self._box[1])).all())

    def centre(self) -> Visited:
        """The best point within the pass's box, if there is one yet."""
        return min(self._ground.visited, key=lambda each: (not self._is_in_box(each), each.rank))

    def next_points(self) -> list[Array]:
        """Those to run now. None once the search has ended."""
        while True:
            if self._radius > settings.MAX_RADIUS or (
                self._radius < self._last_radius and not self._begin_pass()
            ):
                return []
            if points := self._worth_a_call():
                return points
            self._radius, self._failed_steps = 0.5 * self._radius, 0

    def _worth_a_call(self) -> list[Array]:
        centre, best = self.centre(), self.best.point
        is_descent = self._is_in_box(centre) and not centre.point.violation
        goal = centre.point.objective if is_descent else best.objective
        prospects = Prospects(self._ground, centre, self._radius, self._shape)
        points, scores = self._candidates.best(
            centre.point.at,
            self._box,
            self._radius * self._shape,
            lambda points: prospects.scores(
                points, self._caution, goal, None if is_descent else self._gained()
            ),
        )
        least = max(
            self._least_gain(settings.MIN_EXPECTED_GAIN),
            settings.MIN_DETOUR_PROMISE * (goal - best.objective),
        )
        is_informed = all(model.is_informed for model in prospects.models.values())
        if not len(points) or (is_descent and is_informed and scores[0] < math.log(least)):
            return []
        if self._is_in_box(centre):
            self._follow(centre.point.at, points[0])
        chosen: list[Array] = []
        while len(points) and len(chosen) < self._options.batch:
            chosen.append(points[0])
            points = points[
                np.abs((points - points[0]) / self._shape).max(axis=1)
                > settings.MIN_BATCH_DISTANCE * self._radius
            ]
        compiled, space = self._ground.compiled, self._ground.space
        inside = (projected(compiled, space, each) if len(compiled.form.low) else each for each in chosen)
        return [each for each in inside if each is not None and holds(compiled, each)]

    def _follow(self, centre: Array, point: Array) -> None:
        """The box grows along the variables on which steps are long, and shrinks along the others."""
        is_free = self._ground.moving & (self._box[0] < point) & (point < self._box[1])
        if (lengths := np.abs(point - centre)[is_free] / self._shape[is_free]).any():
            shares = np.minimum(lengths / lengths.mean(), settings.MAX_SHAPE_PULL)
            self._shape[is_free] *= np.exp(settings.SHAPE_RATE * (shares - shares.mean()))
            self._shape = self._shape.clip(1.0 / settings.MAX_SHAPE, settings.MAX_SHAPE)

    def _least_gain(self, share: float) -> float:
        """A user who asks for less accuracy, or a coarser tolerance, is spared the smaller gains."""
        options = self._options
        asked = max(options.accuracy or 0.0, (options.tolerance or 0.0) * self._gained())
        return max(share * self._gained(), share / settings.MIN_PASS_GAIN * asked, 1e-300)

    def _beats(self, new: Visited, old: Visited, gain: float, relief: float) -> bool:
        if new.point.violation or old.point.violation:
            return new.point.violation < (1.0 - relief) * old.point.violation
        return new.point.objective < old.point.objective - self._least_gain(gain)

    def learn(self, centre: Visited, found: list[Visited | None]) -> None:
        """From the points of a step about this centre. One that has no value is None."""
        for each in found if not centre.point.violation else ():
            shortfall = 1.0 - bool(each and not each.point.violation) / settings.AIMED_VALID_SHARE
            self._caution = min(
                max(self._caution * math.exp(settings.CAUTION_RATE * shortfall), 1.0), settings.MAX_CAUTION
            )
        self._calls += len(found)
        new = min(filter(None, found), key=lambda each: each.rank, default=None)
        # Its way onto the linear constraints may have taken a point out of a detour's box.
        has_moved = new is self.centre()
        if new and has_moved and self._beats(new, centre, settings.MIN_STEP_GAIN, settings.MIN_STEP_RELIEF):
            self._failed_steps = 0
            if (
                np.abs((new.point.at - centre.point.at) / self._shape).max()
                > settings.LONG_STEP_SHARE * self._radius
            ):
                self._radius *= 2.0
        else:
            is_lost = not (new or self._is_in_box(centre))
            self._detour_calls -= len(found) * (settings.LOST_CALL_WEIGHT if is_lost else 1.0)
            self._failed_steps += sum(1.0 if each else settings.FAILED_CALL_WEIGHT for each in found)
        if self._failed_steps >= settings.FAILED_STEPS + settings.FAILED_STEPS_PER_VARIABLE * self._size:
            self._radius, self._failed_steps = 0.5 * self._radius, 0
        if self._detour_calls < math.inf and self._is_in_box(self.best):
            self._descend(self._radius)
        elif self._detour_calls <= 0:
            self._radius = 0.0

    def _descend(self, radius: float) -> None:
        self._box, self._detour_calls = self._whole_box, math.inf
        self._radius, self._last_radius = max(radius, self._least_radius), self._least_radius

    def _begin_pass(self) -> bool:
        """False if no further pass is likely to pay."""
        best = self.best
        if is_first := self._patience is None:
            self._patience = self._passes_to_wait()
        self._shape **= settings.KEPT_SHAPE_POWER
        if is_first or self._beats(best, self._record, settings.MIN_PASS_GAIN, settings.MIN_PASS_RELIEF):
            self._idle, self._record = 0, best
        else:
            self._idle += float(np.clip(self._calls / (self._size + 1), settings.MIN_PASS_WEIGHT, 1.0))
        self._calls = 0
        if self._idle >= (self._patience or 0):
            return False
        distance = next(self._distances)
        if not (distance and self._begin_detour(distance)):
            self._descend(settings.FIRST_RADIUS * self._random.uniform(0.1, 1.0))
        return True

    def _passes_to_wait(self) -> int:
        """Edges can hide a far better region. Among many variables, no detour is likely to find it."""
        if self._size > settings.MAX_VARIABLES_TO_TAKE_OVER:
            return 0
        prospects = Prospects(self._ground, self.best, settings.FIRST_RADIUS, self._shape)
        if any(model.edges for model in prospects.models.values()):
            return settings.IDLE_PASSES_AT_EDGES
        return settings.IDLE_PASSES_IN_ROUGHNESS * self._is_rough

    def _begin_detour(self, wanted: float) -> bool:
        """To the side that has been tried least, and has shown the most promising point."""
        ground, best, sides = self._ground, self.best.point.at, []
        points, objectives = np.array([each.point.at for each in ground.visited]), self._promises()
        for axis in np.flatnonzero(ground.moving).tolist():
            for sign, bound in ((-1, ground.space.lower[axis]), (1, ground.space.upper[axis])):
                distance = min(wanted, settings.MAX_DETOUR_ROOM_SHARE * abs(bound - best[axis]))
                beyond = objectives[sign * (points[:, axis] - best[axis]) >= distance]
                promise = beyond.min() if beyond.size else np.median(objectives)
                if distance >= settings.MIN_DETOUR_DISTANCE:
                    sides.append((self._detours[axis, sign], promise, axis, sign, distance))
        if not sides:
            return False
        _, _, axis, sign, distance = min(sides)
        self._detours[axis, sign] += 1
        self._box = self._whole_box[0].copy(), self._whole_box[1].copy()
        self._box[sign < 0][axis] = best[axis] + sign * distance
        self._detour_calls = settings.DETOUR_CALLS_PER_VARIABLE * (self._size + 1)
        self._radius, self._last_radius = distance, distance / settings.DETOUR_RADIUS_RANGE
        return True

    def _promises(self) -> Array:
        """Each point's objective, with a price on its misses. A flag does not tell how near the point is."""
        objectives = np.array([each.point.objective for each in self._ground.visited])
        misses = np.array([each.misses for each in self._ground.visited])
        is_graded = ((misses > 0) & (misses < misses.max(axis=0, initial=0.0))).any(axis=0)
        sizes = np.array([np.median(each[each > 0]) for each in misses.T[is_graded]])
        price = np.median(np.abs(objectives - self.best.point.objective))
        return np.asarray(
            objectives + settings.MISS_PRICE * price * (misses[:, is_graded] / sizes).sum(axis=1)
        )
