"""A block's part of a wide sweep. It keeps each search that a sweep breaks off, to go on with it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo.search import PATIENCE
from asyncdfo._messages import Asking, Explore
from asyncdfo._search.private.descent import climb_down
from asyncdfo._search.private.ledger import WideLedger
from asyncdfo._search.private.portfolio import Memory, Portfolio
from asyncdfo._search.private.terrain import Terrain
from asyncdfo._search.space import Space

FIRST_RADIUS = 0.2


class Explorer:
    def __init__(self, ledger: WideLedger, space: Space) -> None:
        self._ledger, self._space = ledger, space
        self._portfolio: Portfolio | None = None
        self._terrains: dict[bytes, Terrain] = {}
        self._climbs: dict[bytes, Iterator[Array]] = {}
        random = np.random.default_rng([ledger.brief.options.seed, ledger.brief.number])
        self._memory = Memory(space.evenly(random))
        self._last: Terrain | None = None

    def valleys(self) -> tuple[tuple[Array, float], ...]:
        """The local optima at the shared values of the last sweep, with their costs."""
        terrain = self._last
        found = [each for each in terrain.valleys if not terrain.is_undercut(each)] if terrain else []
        return tuple((each, self._ledger.cost(each)) for each in found)

    def explore(self, order: Explore) -> Asking[tuple[Array, bool]]:
        """Returns a point that costs no more than the order's, and whether neighbours are left to try."""
        ledger = self._ledger
        key = order.moving.tobytes() + (order.point[~order.moving] + 0.0).tobytes()
        if key not in self._terrains:
            self._terrains[key] = Terrain(ledger, self._space, order.point, order.moving)
        self._last = terrain = self._terrains[key]
        limit, has_more = ledger.calls + order.calls, False
        if order.how == "nearby":
            climb = self._climbs.pop(key, None) or climb_down(terrain, terrain.best(), FIRST_RADIUS)
            if has_more := (yield from self._climb(terrain, climb, limit)):
                self._climbs[key] = climb
        else:
            if self._portfolio is None or self._portfolio.terrain is not terrain:
                self._portfolio = Portfolio(terrain, self._memory)
            while self._portfolio.lanes and not self._is_spent(limit):
                yield from self._portfolio.turn()
        moves = order.how != "roaming" and ledger.cost(best := terrain.best()) < ledger.cost(order.point)
        return best if moves else order.point, has_more

    def _climb(self, terrain: Terrain, climb: Iterator[Array], limit: float) -> Asking[bool]:
        """Spare workers run the best point's neighbours. Returns whether it had to break off."""
        ledger = self._ledger
        for point in climb:
            others = self._space.neighbours(terrain.best(), terrain.moving)
            spare = islice(
                (each for each in others if ledger.find(each) is None), ledger.brief.options.batch - 1
            )
            yield from ledger.run([point, *spare])
            if self._is_spent(limit):
                return True
        return False

    def _is_spent(self, limit: float) -> bool:
        ledger = self._ledger
        return ledger.calls >= limit or ledger.left <= 0 or ledger.failures_in_a_row >= 2 * PATIENCE
