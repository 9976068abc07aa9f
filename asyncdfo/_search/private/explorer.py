"""A block's part of a wide sweep. It keeps each search that a sweep breaks off, to go on with it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.search import PATIENCE
from asyncdfo._messages import Asking, Explore
from asyncdfo._search.private.archive import Archive
from asyncdfo._search.private.descent import climb_down
from asyncdfo._search.private.portfolio import Memory, Portfolio
from asyncdfo._search.private.terrain import Terrain
from asyncdfo._search.space import Space

FIRST_RADIUS = 0.2


class Explorer:
    def __init__(self, archive: Archive, space: Space) -> None:
        self._archive, self._space = archive, space
        self._portfolio: Portfolio | None = None
        self._terrains: dict[bytes, Terrain] = {}
        self._climbs: dict[bytes, Iterator[Array]] = {}
        random = np.random.default_rng([archive.brief.options.seed, archive.brief.number])
        self._memory = Memory(space.evenly(random))
        self._last: Terrain | None = None

    def valleys(self) -> tuple[tuple[Array, float], ...]:
        """The local optima at the shared values of the last sweep, with their costs."""
        terrain = self._last
        found = [each for each in terrain.valleys if not terrain.is_undercut(each)] if terrain else []
        return tuple((each, self._archive.cost(each)) for each in found)

    def explore(self, order: Explore) -> Asking[tuple[Array, bool]]:
        """Returns a point that costs no more than the order's, and whether neighbours are left to try."""
        archive = self._archive
        key = order.moving.tobytes() + (order.point[~order.moving] + 0.0).tobytes()
        if key not in self._terrains:
            self._terrains[key] = Terrain(archive, self._space, order.point, order.moving)
        self._last = terrain = self._terrains[key]
        limit, has_more = archive.calls + order.calls, False
        if order.how == "nearby":
            climb = self._climbs.pop(key, None) or climb_down(terrain, terrain.best(), FIRST_RADIUS)
            if has_more := (yield from self._climb(terrain, climb, limit)):
                self._climbs[key] = climb
        else:
            if self._portfolio is None or self._portfolio.terrain is not terrain:
                self._portfolio = Portfolio(terrain, self._memory)
            while self._portfolio.lanes and not self._is_spent(limit):
                yield from self._portfolio.turn()
        moves = order.how != "roaming" and archive.cost(best := terrain.best()) < archive.cost(order.point)
        return best if moves else order.point, has_more

    def _climb(self, terrain: Terrain, climb: Iterator[Array], limit: float) -> Asking[bool]:
        """Spare workers run the best point's neighbours. Returns whether it had to break off."""
        archive = self._archive
        for point in climb:
            others = self._space.neighbours(terrain.best(), terrain.moving)
            spare = islice(
                (each for each in others if archive.find(each) is None), archive.brief.options.batch - 1
            )
            yield from archive.run([point, *spare])
            if self._is_spent(limit):
                return True
        return False

    def _is_spent(self, limit: float) -> bool:
        archive = self._archive
        return archive.calls >= limit or archive.left <= 0 or archive.failures_in_a_row >= 2 * PATIENCE
