"""A block's part of a wide sweep. It keeps each search that a sweep breaks off, to go on with it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings as dfo_settings
from asyncdfo._messages import Asking, Explore
from asyncdfo._search import settings
from asyncdfo._search.private.descent import descend_discrete
from asyncdfo._search.private.ledger import WideLedger
from asyncdfo._search.private.portfolio import Memory, Portfolio
from asyncdfo._search.private.subspace import Subspace
from asyncdfo._search.space import Space


class Explorer:
    def __init__(self, ledger: WideLedger, space: Space) -> None:
        self._ledger, self._space = ledger, space
        self._portfolio: Portfolio | None = None
        self._subspaces: dict[bytes, Subspace] = {}
        self._descents: dict[bytes, Iterator[Array]] = {}
        random = np.random.default_rng([ledger.brief.options.seed, ledger.brief.number])
        self._memory = Memory(space.evenly(random))
        self._last: Subspace | None = None

    def optima(self) -> tuple[tuple[Array, float], ...]:
        """The local optima at the shared values of the last sweep, with their costs."""
        subspace = self._last
        found = [each for each in subspace.optima if not subspace.is_undercut(each)] if subspace else []
        return tuple((each, self._ledger.cost(each)) for each in found)

    def explore(self, order: Explore) -> Asking[tuple[Array, bool]]:
        """Returns a point that costs no more than the order's, and whether neighbours are left to try."""
        ledger = self._ledger
        key = order.moving.tobytes() + (order.point[~order.moving] + 0.0).tobytes()
        if key not in self._subspaces:
            self._subspaces[key] = Subspace(ledger, self._space, order.point, order.moving)
        self._last = subspace = self._subspaces[key]
        limit, has_more = ledger.calls + order.calls, False
        if order.how == "nearby":
            descent = self._descents.pop(key, None) or descend_discrete(
                subspace, subspace.best(), settings.DISCRETE_DESCENT_RADIUS
            )
            if has_more := (yield from self._continue_descent(subspace, descent, limit)):
                self._descents[key] = descent
        else:
            if self._portfolio is None or self._portfolio.subspace is not subspace:
                self._portfolio = Portfolio(subspace, self._memory)
            while self._portfolio.strategies and not self._is_spent(limit):
                yield from self._portfolio.turn()
        moves = order.how != "roaming" and ledger.cost(best := subspace.best()) < ledger.cost(order.point)
        return best if moves else order.point, has_more

    def _continue_descent(self, subspace: Subspace, descent: Iterator[Array], limit: float) -> Asking[bool]:
        """Spare workers run the best point's neighbours. Returns whether it had to break off."""
        ledger = self._ledger
        for point in descent:
            others = self._space.neighbours(subspace.best(), subspace.moving)
            spare = islice(
                (each for each in others if ledger.find(each) is None), ledger.brief.options.batch - 1
            )
            yield from ledger.run([point, *spare])
            if self._is_spent(limit):
                return True
        return False

    def _is_spent(self, limit: float) -> bool:
        ledger = self._ledger
        return (
            ledger.calls >= limit
            or ledger.left <= 0
            or ledger.failures_in_a_row >= 2 * dfo_settings.MAX_FAILURES_IN_A_ROW
        )
