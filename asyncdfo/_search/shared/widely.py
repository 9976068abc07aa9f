"""The global search: wide sweeps, new starts, and a polish of the best point with the last calls."""

import numpy as np

from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array
from asyncdfo._search.private.terrain import SAME_VALLEY
from asyncdfo._search.shared.campaign import Campaign, GiveUp
from asyncdfo._search.shared.neighbourhood import Neighbourhood
from asyncdfo._search.shared.points import Point
from asyncdfo._search.shared.starts import Starts
from asyncdfo._search.space import Space
from asyncdfo.events import Iterate

IDLE = 10
"""After so many rounds in a row with no call, the grid holds nothing new."""
LEAST_DESCENT, DESCENT = 4, 30
"""The fewest and the most calls for a local run, for each input of the widest block and one more."""
START_RADIUS, FOLLOW_RADIUS, POLISH_RADIUS = 0.1, 0.02, 0.003
STARTS = 2
"""New starts for each sweep at the best point."""
# Shares of the budget. First the blocks roam over their shared inputs too, or else all fill the box. Then,
# in turns, they take a look at each new start, stay at the best, and a local run follows what they found.
ROAM, FILL, LOOK, STAY, FOLLOW, POLISH = 0.4, 0.1, 0.02, 0.1, 0.05, 0.1
MOST_POLISH = 0.3
MOST_FILL = 10
"""Calls for each input. More would be better spent on local runs."""


class Widely:
    def __init__(self, campaign: Campaign, nearby: Neighbourhood) -> None:
        self._campaign, self._nearby, self._starts = campaign, nearby, Starts(campaign)
        self._budget = campaign.compiled.options.max_evals or 0
        self._size = campaign.widest
        self._shared = campaign.space.moves & ~campaign.private
        self._valleys: list[tuple[int, tuple[Array, float]]] = []

    @property
    def _best(self) -> Point:
        assert self._campaign.best is not None
        return self._campaign.best

    def _share(self, share: float, reserve: float) -> float:
        return min(max(share * self._budget, self._size), self._campaign.left - reserve)

    def _reserve(self) -> float:
        """The calls kept for the polish, which gives each neighbouring value a local run."""
        discrete = self._campaign.space.discrete
        runs = 1 + 2 * max(int((self._shared & discrete).sum()), int(discrete.any()))
        wanted = np.clip(
            POLISH * self._budget, LEAST_DESCENT * self._size * runs, DESCENT * self._size * runs
        )
        return min(float(wanted), MOST_POLISH * self._budget) + 1

    def search(self) -> Steps[None]:
        campaign = self._campaign
        reserve = self._reserve()
        if self._shared.any():
            yield from self._survey(reserve)
        while True:
            left = campaign.left
            yield from self._explore(reserve)
            if self._best not in self._nearby.optima:
                yield from self._nearby.search(self._best, POLISH_RADIUS)
            # What the polish has left over goes into the search, in case that finds nothing better.
            if campaign.left >= left or campaign.left < self._size:
                return
            reserve = campaign.left / 2

    def _survey(self, reserve: float) -> Steps[None]:
        """Learn what the shared variables do, before any is chosen."""
        campaign = self._campaign
        self._starts.used.append(self._best.at)
        if campaign.private.any():
            yield from campaign.sweep(self._best, "roaming", self._share(ROAM, reserve))
        else:
            yield from self._local(self._best, None)
        count = np.clip(self._share(FILL, reserve), 0, MOST_FILL * self._size)
        points = self._starts.spread(self._best, int(count))
        yield from campaign.sample(
            {
                number: [at[block.inputs] for at in points]
                for number, block in enumerate(campaign.layout)
                if not campaign.private[block.inputs].any()
            }
        )

    def _explore(self, reserve: float) -> Steps[None]:
        campaign, idle = self._campaign, 0
        while campaign.left > reserve and idle < IDLE:
            calls, before = campaign.calls, self._best
            for _ in range(STARTS if self._shared.any() else 0):
                if campaign.left > reserve:
                    yield from self._new_start(reserve)
            if campaign.private.any():
                yield from self._stay(before, reserve)
            idle = idle + 1 if calls == campaign.calls else 0

    def _stay(self, before: Point, reserve: float) -> Steps[None]:
        """Sweep at the best point. If that has changed, let the shared variables follow."""
        campaign, shares = self._campaign, self._shared.any()
        yield from campaign.sweep(self._best, "widely", self._share(STAY if shares else LOOK, reserve))
        self._note_valleys()
        if shares and self._best is not before and campaign.left > reserve:
            yield from campaign.descend(self._best, FOLLOW_RADIUS, _after(self._share(FOLLOW, reserve)))

    def _new_start(self, reserve: float) -> Steps[None]:
        campaign, calls = self._campaign, self._campaign.calls
        if (at := (yield from self._starts.choose(self._best))) is None:
            return
        if (point := (yield from campaign.visit(at, self._best))) is None:
            return
        is_old = calls == campaign.calls and not (campaign.space.continuous | campaign.private).any()
        if is_old and point is not self._best:
            return
        if campaign.private.any():
            point = yield from campaign.sweep(point, "widely", self._share(LOOK, reserve))
            # With few shared variables, further starts try them at less cost than a local run from each.
            are_few = self._shared.sum() <= campaign.private.sum()
            if are_few and not point.violation and not (self._shared & campaign.space.discrete).any():
                return
        yield from self._local(point, START_RADIUS, reserve)

    def _local(self, point: Point, radius: float | None, reserve: float = 0.0) -> Steps[None]:
        most = min(DESCENT * self._size, self._campaign.left - reserve)
        end = yield from self._nearby.search(point, radius, self._is_needless(most))
        self._starts.used.append(end.at)

    def _is_needless(self, most: float) -> GiveUp:
        """A local run that has taken too long, or has come to a known optimum."""
        compiled, space = self._campaign.compiled, self._campaign.space
        scaling = compiled.scaling.pick(compiled.free)

        def is_needless(iterate: Iterate, calls: int) -> bool:
            at = scaling.scaled(iterate.x[compiled.free])
            return calls > most or any(_is_same(space, at, each.at) for each in self._nearby.optima)

        return is_needless

    def _note_valleys(self) -> None:
        """In a block that shares no input, each local optimum is one of the whole problem."""
        campaign = self._campaign
        self._valleys = [
            (number, valley)
            for number, block in enumerate(campaign.layout)
            if campaign.private[block.inputs].all()
            for valley in campaign.surveys[number].valleys
        ]

    def optima(self, answer: Point) -> list[Point]:
        """The distinct ones, best first."""
        campaign = self._campaign
        found = [each for each in self._nearby.optima if each.local and each.local.success]
        if answer in found:
            costs = campaign.judge.values(answer.outputs)
            for number, (own, cost) in self._valleys:
                at = answer.at.copy()
                at[campaign.layout[number].inputs] = own
                found.append(Point(at, answer.objective + cost - float(costs[number][0]), 0.0))
        distinct = [] if answer.violation else [answer]
        for point in sorted(found, key=lambda point: point.objective):
            if not any(_is_same(campaign.space, point.at, each.at) for each in distinct):
                distinct.append(point)
        return distinct


def _after(most: float) -> GiveUp:
    return lambda iterate, calls: calls > most


def _is_same(space: Space, one: Array, other: Array) -> bool:
    is_near = np.abs((one - other) / space.width).max(initial=0.0) < SAME_VALLEY
    return bool(is_near) and np.allclose(one[space.discrete], other[space.discrete], rtol=1e-14, atol=1e-14)
