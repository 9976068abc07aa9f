"""The local search with discrete variables: jumps while the models offer any, then each neighbour."""

import math
from collections.abc import Iterator

import numpy as np

from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array, Mask
from asyncdfo._search import settings
from asyncdfo._search.shared.jumps import jump
from asyncdfo._search.shared.points import Point
from asyncdfo._search.shared.projection import holds
from asyncdfo._search.shared.walk import Walk
from asyncdfo._search.shared.wide_state import GiveUp, WideState
from asyncdfo._search.space import Space, moved
from asyncdfo.events import Iterate


class Neighbourhood:
    def __init__(self, state: WideState) -> None:
        self._state, self._space = state, state.space
        self._jumping = state.space.discrete & ~state.private
        self._tried: dict[bytes, Array] = {}
        """The discrete values that have had their local run."""
        self._widest = max(int(space.continuous.sum()) for space in state.spaces)
        self._probed = False
        self._walked: set[bytes] = set()
        self.optima: list[Point] = []

    def _key(self, at: Array) -> bytes:
        return (at[self._space.discrete] + 0.0).tobytes()

    def search(self, point: Point, radius: float | None, give_up: GiveUp | None = None) -> Steps[Point]:
        """A local optimum: a point at which a local run has ended, and that no discrete neighbour beats.

        Each turn tries a jump, then each neighbour, then a walk. It ends early if its first local run is
        given up.
        """
        point, reach = yield from self._jump_while_better(point, settings.FIRST_JUMP_RADIUS)
        point = yield from self._alternate(point, radius, give_up and (self._if_outside(point) or give_up))
        while self._space.discrete.any() and (point.is_polished or point.violation or not give_up):
            if give_up and any(self._is_known(point, each) for each in self.optima):
                return point
            better, reach = yield from self._jump(point, reach)
            better = better or (yield from self._step(point))
            better = better or (yield from self._walk(point))
            if better is None:
                break
            if not better.is_polished:
                better, reach = yield from self._jump_while_better(better, reach)
                better = yield from self._alternate(
                    better, settings.TRIAL_RADIUS, give_up and self._if_outside(better)
                )
            if not better.beats(point):
                break
            point = better
        if point.is_polished:
            self.optima.append(point)
        return point

    def _if_outside(self, point: Point) -> GiveUp | None:
        """From outside the limits, other discrete values are a likelier way in than a long local run."""
        return self._is_behind(point) if point.violation and self._jumping.any() else None

    def _jump_while_better(self, point: Point, reach: float) -> Steps[tuple[Point, float]]:
        """Jump for as long as each new point is better as it is. A local run at each would be wasted."""
        while self._jumping.any():
            better, further = yield from self._jump(point, reach, without_local_run=True)
            if better is None:
                break
            point, reach = better, further
        return point, reach

    def _is_known(self, point: Point, optimum: Point) -> bool:
        return self._key(point.at) == self._key(optimum.at) and not point.clearly_beats(optimum)

    def _alternate(self, point: Point, radius: float | None, give_up: GiveUp | None) -> Steps[Point]:
        """Take turns between the blocks' private discrete variables and all continuous ones."""
        state, key = self._state, None
        while True:
            swept = point
            if holds(state.compiled, point.at):
                swept = yield from state.sweep(point, "nearby", settings.SWEEP_CALLS_PER_INPUT * state.widest)
            if self._key(swept.at) == key:
                return point
            key = self._key(swept.at)
            self._tried[key] = swept.at
            point, radius = (yield from state.descend(swept, radius, give_up)), settings.TRIAL_RADIUS
            if not point.is_polished:
                return point

    def _trial(self, at: Array, here: Point, *, sweep: bool = True) -> Steps[Point | None]:
        """The best point at other discrete values, if it beats this one."""
        state = self._state
        self._tried[self._key(at)] = at
        if (point := (yield from state.visit(at, here))) is None:
            return None
        if self._space.continuous.any() or state.private.any():
            improve = self._alternate if sweep else state.descend
            point = yield from improve(point, settings.TRIAL_RADIUS, self._is_behind(here))
        return point if point.beats(here) else None

    def _is_behind(self, incumbent: Point) -> GiveUp:
        """Gives up a local run that is unlikely to get below the incumbent, or takes too long."""
        state, heights = self._state, [math.inf]
        sign, bar = state.evaluator.sign, math.inf if incumbent.violation else incumbent.objective
        # Batches and loops spend more calls on the same number of steps.
        cost = state.compiled.options.batch * max(
            each.calls_per_point for each in state.with_samples.values()
        )
        allowed = settings.TRIAL_CALLS_PER_INPUT * (self._widest + 1) * cost

        def is_behind(iterate: Iterate, calls: int) -> bool:
            if sign * iterate.best < bar:
                return False
            height = sign * iterate.lagrangian
            is_slow = height - 2.0 * abs(heights[-1] - height) > bar
            heights.append(height)
            is_settled = iterate.tolerances["radius"] <= settings.SETTLED_RESOLUTION
            is_settled &= calls > settings.MIN_SETTLED_SHARE * allowed
            return (is_slow and is_settled) or calls > allowed * (1 if is_slow else 2)

        return is_behind

    def _probe(self, here: Point) -> Steps[None]:
        """Each block runs its neighbours, and a step along each continuous input that jumps may move."""
        state, points = self._state, {}
        for number, (block, space) in enumerate(zip(state.layout, state.spaces, strict=True)):
            jumping = ~state.private[block.inputs]
            if self._jumping.any():
                points[number] = list(probes(space, here.at[block.inputs], jumping))
        yield from state.sample(points)
        self._probed = True

    def _jump(
        self, here: Point, reach: float, *, without_local_run: bool = False
    ) -> Steps[tuple[Point | None, float]]:
        """Returns a better point if it finds one, and the radius for the next jump."""
        state, space, count = self._state, self._space, int(self._jumping.sum())
        patience, moving = 2 + count // 2, space.moves & ~state.private
        is_probed, seen = not self._probed, [here.at]
        if is_probed:
            yield from self._probe(here)
        for _ in range(patience if count else 0):
            models = yield from state.models(here)
            target = jump(models, space, here, moving, reach, [*seen, *self._tried.values()])
            if target is not None and _promises(target, here):
                seen.append(target.at)
                better = yield from state.visit(target.at, here)
                if better and not better.beats(here):
                    better = None if without_local_run else (yield from self._trial(target.at, here))
                if better:
                    move = np.abs((better.at - here.at) / space.width)[~space.unordered]
                    return better, max(reach, 2.0 * float(move.max(initial=0.0)))
                reach = max(settings.JUMP_RADIUS_SHRINK * reach, settings.MIN_JUMP_RADIUS)
            elif is_probed:
                break
            if not is_probed:
                yield from self._probe(here)
                is_probed = True
        return None, reach

    def _walk(self, here: Point) -> Steps[Point | None]:
        if self._space.continuous.any() or self._state.private.any() or self._key(here.at) in self._walked:
            return None
        end = yield from Walk(self._state, here).run()
        self._walked |= {self._key(here.at), self._key(end.at)}
        return end if end.beats(here) else None

    def _step(self, here: Point) -> Steps[Point | None]:
        """A neighbour that is better as it is, or once the continuous variables have followed."""
        state, space = self._state, self._space
        beside_shared = np.zeros(space.size, bool)
        for block in state.layout:
            beside_shared[block.inputs] |= (space.continuous & ~state.private)[block.inputs].any()
        yield from self._probe(here)
        for axes, most in (
            (self._jumping, settings.MAX_SHARED_TRIALS),
            (state.private & beside_shared, settings.MAX_PRIVATE_TRIALS),
        ):
            found = []
            for at in space.neighbours(here.at, axes):
                can_hold = space.continuous.any() or holds(state.compiled, at)
                for each in (at, space.beside(at, space.moves)) if can_hold else ():
                    if (point := (yield from state.visit(each, here))) is not None:
                        found.append(point)
                        break
            found.sort(
                key=lambda point: (
                    not point.beats(here),
                    point.violation if here.violation else 0.0,
                    point.objective,
                )
            )
            if found and found[0].clearly_beats(here):
                return found[0]
            for point in [each for each in found if self._key(each.at) not in self._tried][:most]:
                if better := (yield from self._trial(point.at, here, sweep=axes is self._jumping)):
                    return better
        return None


def _promises(predicted: Point, here: Point) -> bool:
    """Whether to try a predicted point. A predicted violation is allowed, since a local run may mend it."""
    return predicted.beats(here) or (not here.violation and predicted.objective < here.objective)


def probes(space: Space, point: Array, axes: Mask) -> Iterator[Array]:
    yield point
    yield from space.neighbours(point, axes)
    for axis in np.flatnonzero(axes & space.continuous).tolist():
        above, below = space.upper[axis] - point[axis], point[axis] - space.lower[axis]
        step = min(settings.SLOPE_STEP * space.width[axis], max(above, below))
        yield moved(point, axis, point[axis] + (step if above >= step else -step))
