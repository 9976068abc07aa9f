"""The local search with discrete variables: jumps while the models offer any, then each neighbour."""

import math
from collections.abc import Iterator

import numpy as np

from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array, Mask
from asyncdfo._search.shared.campaign import Campaign, GiveUp
from asyncdfo._search.shared.jumps import PROBE, jump
from asyncdfo._search.shared.points import Point
from asyncdfo._search.shared.projection import holds
from asyncdfo._search.shared.walk import Walk
from asyncdfo._search.space import Space, moved
from asyncdfo.events import Iterate

FIRST_RADIUS, LEAST_RADIUS, SHRINKAGE = 0.25, 0.05, 0.6
"""Of a jump, in scales. The next two values of each variable are always within its reach."""
TRIAL_RADIUS = 0.05
"""The first radius of a local run that begins where a model or a neighbour has put it."""
TRIAL_CALLS = 8
"""For each continuous input of the widest block, and one more: by then a local run must be ahead."""
SWEEP_CALLS = 4
"""Likewise: after so many, the blocks report, so that the user sees what they have gained."""
SETTLED = 0.01
"""A local run whose resolution is this fine has little left to gain."""
MOST_SHARED, MOST_PRIVATE = 24, 4
"""The neighbours that get a local run each. A block has tried its private ones with its own inputs moving."""


class Neighbourhood:
    def __init__(self, campaign: Campaign) -> None:
        self._campaign, self._space = campaign, campaign.space
        self._steered = campaign.space.discrete & ~campaign.private
        self._tried: dict[bytes, Array] = {}
        """The discrete values that have had their local run."""
        self._widest = max(int(space.continuous.sum()) for space in campaign.spaces)
        self._probed = False
        self._walked: set[bytes] = set()
        self.optima: list[Point] = []

    def _key(self, at: Array) -> bytes:
        return (at[self._space.discrete] + 0.0).tobytes()

    def search(self, point: Point, radius: float | None, give_up: GiveUp | None = None) -> Steps[Point]:
        """To a polished point that no neighbour beats, unless its first local run is given up."""
        point, reach = yield from self._hasten(point, FIRST_RADIUS)
        point = yield from self._settle(point, radius, give_up and (self._if_outside(point) or give_up))
        while self._space.discrete.any() and (point.is_polished or point.violation or not give_up):
            if give_up and any(self._is_known(point, each) for each in self.optima):
                return point
            better, reach = yield from self._jump(point, reach)
            better = better or (yield from self._step(point))
            better = better or (yield from self._walk(point))
            if better is None:
                break
            if not better.is_polished:
                better, reach = yield from self._hasten(better, reach)
                better = yield from self._settle(better, TRIAL_RADIUS, give_up and self._if_outside(better))
            if not better.beats(point):
                break
            point = better
        if point.is_polished:
            self.optima.append(point)
        return point

    def _if_outside(self, point: Point) -> GiveUp | None:
        """Other discrete values are a likelier way to the limits than a long local run at these."""
        return self._is_behind(point) if point.violation and self._steered.any() else None

    def _hasten(self, point: Point, reach: float) -> Steps[tuple[Point, float]]:
        """Jump on for as long as each landing is better as it is. A local run at each would be wasted."""
        while self._steered.any():
            better, further = yield from self._jump(point, reach, hasty=True)
            if better is None:
                break
            point, reach = better, further
        return point, reach

    def _is_known(self, point: Point, optimum: Point) -> bool:
        return self._key(point.at) == self._key(optimum.at) and not point.clearly_beats(optimum)

    def _settle(self, point: Point, radius: float | None, give_up: GiveUp | None) -> Steps[Point]:
        """Take turns between the blocks' private discrete variables and all continuous ones."""
        campaign, key = self._campaign, None
        while True:
            swept = point
            if holds(campaign.compiled, point.at):
                swept = yield from campaign.sweep(point, "nearby", SWEEP_CALLS * campaign.widest)
            if self._key(swept.at) == key:
                return point
            key = self._key(swept.at)
            self._tried[key] = swept.at
            point, radius = (yield from campaign.descend(swept, radius, give_up)), TRIAL_RADIUS
            if not point.is_polished:
                return point

    def _trial(self, at: Array, here: Point, *, sweep: bool = True) -> Steps[Point | None]:
        """The best point at other discrete values, if it beats this one."""
        campaign = self._campaign
        self._tried[self._key(at)] = at
        if (point := (yield from campaign.visit(at, here))) is None:
            return None
        if self._space.continuous.any() or campaign.private.any():
            settle = self._settle if sweep else campaign.descend
            point = yield from settle(point, TRIAL_RADIUS, self._is_behind(here))
        return point if point.beats(here) else None

    def _is_behind(self, rival: Point) -> GiveUp:
        sign, bar = self._campaign.judge.sign, math.inf if rival.violation else rival.objective
        heights = [math.inf]

        def is_behind(iterate: Iterate, calls: int) -> bool:
            if sign * iterate.best < bar:
                return False
            height = sign * iterate.lagrangian
            is_slow = height - 2.0 * abs(heights[-1] - height) > bar
            heights.append(height)
            is_settled = iterate.tolerances["radius"] <= SETTLED
            return (is_slow and is_settled) or calls > TRIAL_CALLS * (self._widest + 1) * (1 + (not is_slow))

        return is_behind

    def _probe(self, here: Point) -> Steps[None]:
        """Each block runs its neighbours, and a step along each continuous input that jumps may move."""
        campaign, points = self._campaign, {}
        for number, (block, space) in enumerate(zip(campaign.layout, campaign.spaces, strict=True)):
            steered = ~campaign.private[block.inputs]
            if self._steered.any():
                points[number] = list(probes(space, here.at[block.inputs], steered))
        yield from campaign.sample(points)
        self._probed = True

    def _jump(self, here: Point, reach: float, *, hasty: bool = False) -> Steps[tuple[Point | None, float]]:
        """Returns a better point if it finds one, and the radius for the next jump."""
        campaign, space, count = self._campaign, self._space, int(self._steered.sum())
        patience, moving = 2 + count // 2, space.moves & ~campaign.private
        is_probed, seen = not self._probed, [here.at]
        if is_probed:
            yield from self._probe(here)
        for _ in range(patience if count else 0):
            forecast = yield from campaign.forecast(here)
            target = jump(forecast, space, here, moving, reach, [*seen, *self._tried.values()])
            if target is not None and _promises(target, here):
                seen.append(target.at)
                better = yield from campaign.visit(target.at, here)
                if better and not better.beats(here):
                    better = None if hasty else (yield from self._trial(target.at, here))
                if better:
                    move = np.abs((better.at - here.at) / space.width)[~space.unordered]
                    return better, max(reach, 2.0 * float(move.max(initial=0.0)))
                reach = max(SHRINKAGE * reach, LEAST_RADIUS)
            elif is_probed:
                break
            if not is_probed:
                yield from self._probe(here)
                is_probed = True
        return None, reach

    def _walk(self, here: Point) -> Steps[Point | None]:
        if self._space.continuous.any() or self._campaign.private.any() or self._key(here.at) in self._walked:
            return None
        end = yield from Walk(self._campaign, here).run()
        self._walked |= {self._key(here.at), self._key(end.at)}
        return end if end.beats(here) else None

    def _step(self, here: Point) -> Steps[Point | None]:
        """A neighbour that is better as it is, or once the continuous variables have followed."""
        campaign, space = self._campaign, self._space
        beside_shared = np.zeros(space.size, bool)
        for block in campaign.layout:
            beside_shared[block.inputs] |= (space.continuous & ~campaign.private)[block.inputs].any()
        yield from self._probe(here)
        for axes, most in ((self._steered, MOST_SHARED), (campaign.private & beside_shared, MOST_PRIVATE)):
            found = []
            for at in space.neighbours(here.at, axes):
                can_hold = space.continuous.any() or holds(campaign.compiled, at)
                for each in (at, space.beside(at, space.moves)) if can_hold else ():
                    if (point := (yield from campaign.visit(each, here))) is not None:
                        found.append(point)
                        break
            found.sort(
                key=lambda point: (
                    not point.beats(here),
                    point.violation if here.violation else 0.0,
                    point.objective,
                )
            )
            if found and found[0].beats(here):
                return found[0]
            for point in [each for each in found if self._key(each.at) not in self._tried][:most]:
                if better := (yield from self._trial(point.at, here, sweep=axes is self._steered)):
                    return better
        return None


def _promises(forecast: Point, here: Point) -> bool:
    """A slight violation that a model foresees is no reason to hold back: a local run may mend it."""
    return forecast.beats(here) or (not here.violation and forecast.objective < here.objective)


def probes(space: Space, point: Array, axes: Mask) -> Iterator[Array]:
    yield point
    yield from space.neighbours(point, axes)
    for axis in np.flatnonzero(axes & space.continuous).tolist():
        above, below = space.upper[axis] - point[axis], point[axis] - space.lower[axis]
        step = min(PROBE * space.width[axis], max(above, below))
        yield moved(point, axis, point[axis] + (step if above >= step else -step))
