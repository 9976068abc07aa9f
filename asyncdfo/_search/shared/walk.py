"""A walk on a grid, for when all variables are discrete, so that a point costs one call and no local run.

Between tight limits few points of a grid meet them all, and those are no neighbours. So the walk follows
the objective plus a price on the violation, which it raises while it is outside and lowers while inside.
"""

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array
from asyncdfo._search.shared.campaign import Campaign
from asyncdfo._search.shared.jumps import Forecast
from asyncdfo._search.shared.points import Point

CANDIDATES = 300
PATIENCE = 20
"""The most calls with no better point, for each input of the widest block. A small block gets fewer."""
SHORTEST, LONGEST = 0.7, 2.0
"""The usual length of a move, in steps of the grid."""
FIRST_PRICE = 0.3
"""A violation of one scale at first costs this share of what the neighbours differ by."""
RISE, FALL = 2.0, 8.0
"""The price falls fast and rises slowly, so that the walk goes some way outside before it comes back."""


class Walk:
    def __init__(self, campaign: Campaign, start: Point) -> None:
        self._campaign, self._space, self._path = campaign, campaign.space, [start]
        self._random = np.random.default_rng(
            [campaign.compiled.options.seed, *(each.calls for each in campaign.reports)]
        )
        self._price = 0.0

    def _merit(self, point: Point) -> float:
        return point.objective + self._price * point.violation

    def run(self) -> Steps[Point]:
        """Returns the best point that it has come to."""
        campaign = self._campaign
        best = centre = self._path[0]
        size = max(int(each.moves.sum()) for each in campaign.spaces)
        idle = resting = 0
        radius, failed = 1.0, list[Array]()
        while idle < size * min(2 * (size + 1), PATIENCE):
            forecast = yield from campaign.forecast(centre)
            self._price = self._price or self._first_price(forecast, centre)
            if (at := self._next(forecast, centre, radius, failed)) is None:
                break
            idle, resting = idle + 1, resting + 1
            if (point := (yield from campaign.visit(at, centre))) is None:
                failed.append(at)
                continue
            self._path.append(point)
            if point.beats(best):
                best, idle = point, 0
                yield from campaign.announce_move(best)
            is_lower = self._merit(point) < self._merit(centre)
            radius = float(np.clip(radius * (1.5 if is_lower else 0.8), SHORTEST, LONGEST))
            if not is_lower and resting >= size:
                self._price *= RISE if centre.violation else 1 / FALL
            if is_lower or resting >= size:
                centre, resting = min(self._path, key=self._merit), 0
        return best

    def _first_price(self, forecast: Forecast, centre: Point) -> float:
        objectives, _ = forecast.standings(
            np.array(list(self._space.neighbours(centre.at, self._space.moves)))
        )
        finite = np.append(objectives[np.isfinite(objectives)], centre.objective)
        return FIRST_PRICE * float(np.ptp(finite) or 1.0)

    def _next(self, forecast: Forecast, centre: Point, radius: float, failed: list[Array]) -> Array | None:
        space, lengths = self._space, radius * self._space.spacing(centre.at)
        low, high = centre.at - 2.0 * lengths * space.width, centre.at + 2.0 * lengths * space.width
        seen = np.array([*failed, *(point.at for point in self._path)])
        best, least = centre.at, np.inf
        for share in (1.0, 0.7, 0.5):
            points = space.scattered(
                best, np.maximum(share * lengths, 0.5 * lengths / radius), CANDIDATES, self._random
            )
            points = space.snapped(np.where(space.unordered, points, points.clip(low, high)))
            objectives, violations = forecast.standings(points)
            merits = objectives + self._price * violations
            merits[cdist(points, seen).min(axis=1) == 0] = np.inf
            if merits.min() < least:
                best, least = points[merits.argmin()], merits.min()
        return None if np.isinf(least) else best
