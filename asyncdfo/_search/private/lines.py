"""A global search along each axis in turn. Where the inputs do not interact, it finds the optimum of all.

An interval is split where the least curvature would take the function below its best value, as in the STEP
of Swarzberg, Seront and Bersini. A parabola through three samples goes first, if it promises that outright.
"""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._search import settings
from asyncdfo._search.private.subspace import Proposing, Subspace
from asyncdfo._search.space import moved


def is_separable(subspace: Subspace) -> Proposing[bool]:
    """Whether moving along all axes at once gives the sum of moving along each."""
    space, centre = subspace.space, subspace.best()
    far = subspace.placed(space.from_unit(subspace.random.random(space.size)))
    for axis in np.flatnonzero(subspace.moving & (far == centre) & space.discrete).tolist():
        far[axis] = space.nearby(axis, centre[axis])[0]
    costs, axes = [], np.flatnonzero(subspace.moving).tolist()
    for point in (centre, far, *(moved(centre, axis, far[axis]) for axis in axes)):
        costs.append((yield from subspace.cost(point)))
    if np.isinf(costs).any():
        return False
    rises = np.array(costs[1:]) - costs[0]
    return bool(abs(rises[0] - rises[1:].sum()) <= settings.SEPARABILITY_TOLERANCE * np.abs(rises[1:]).min())


class Lines:
    """What a line has shown is kept when another input moves, as if the two did not interact."""

    def __init__(self, centre: Array) -> None:
        self._centre, self._turn = centre, 0
        self._lines = {axis: {coordinate: 0.0} for axis, coordinate in enumerate(centre.tolist())}

    def search(self, subspace: Subspace, turns: int) -> Proposing[None]:
        cost = yield from subspace.cost(subspace.placed(self._centre))
        axes = np.flatnonzero(subspace.moving).tolist()
        for _ in range(turns if np.isfinite(cost) else 0):
            self._turn += 1
            for axis in axes.copy():
                if (coordinate := _next_on(subspace, axis, line := self._lines[axis], self._turn)) is None:
                    axes.remove(axis)
                    continue
                point = moved(self._centre, axis, coordinate)
                line[coordinate] = rise = (yield from subspace.cost(subspace.placed(point))) - cost
                if rise < 0:
                    self._centre, cost = point, cost + rise
                    self._lines[axis] = {at: height - rise for at, height in line.items()}
            if not axes:
                break


def _next_on(subspace: Subspace, axis: int, line: dict[float, float], turn: int) -> float | None:
    space = subspace.space
    if space.unordered[axis]:
        wanted = space.nearby(axis, next(iter(line)))
    else:
        at, heights = np.array(sorted(line.items())).T
        ends = [space.lower[axis], space.upper[axis]]
        wanted = np.append(
            ends,
            _splits(at, heights, space.width[axis], parabolas=turn % (settings.MAX_PARABOLA_STEPS + 1) > 0),
        )
        if space.discrete[axis]:
            wanted = space.coordinates(axis, space.places(axis, wanted))
    return next((each for each in wanted.tolist() if each not in line), None)


def _splits(at: Array, heights: Array, width: float, *, parabolas: bool) -> Array:
    """Where to sample next on a line, the most promising first.

    The minima of parabolas that dip below the best value come first. The middles of the intervals follow, by
    STEP's difficulty (√height₁ + √height₂) / width.
    """
    worst = heights[np.isfinite(heights)].max()
    heights = np.minimum(heights, worst)
    heights = heights + settings.SPLIT_TARGET_GAIN * np.median(heights) + 1e-300
    gaps, roots = np.diff(at), np.sqrt(heights)
    order = np.argsort((roots[1:] + roots[:-1]) / gaps, kind="stable")
    middles = (at[:-1] + 0.5 * gaps)[order][gaps[order] > settings.MIN_LINE_INTERVAL * width]
    dips = np.flatnonzero((heights[1:-1] < heights[:-2]) & (heights[1:-1] < heights[2:]))
    if not (parabolas and len(dips)):
        return np.asarray(middles)
    slopes = np.diff(heights) / gaps
    bends = (slopes[dips + 1] - slopes[dips]) / (gaps[dips] + gaps[dips + 1])
    steps = -(slopes[dips] + bends * gaps[dips]) / (2.0 * bends)
    depths = heights[dips + 1] - bends * steps**2
    good = np.flatnonzero((depths < 0) & (np.abs(steps) > settings.MIN_LINE_INTERVAL * width))
    return np.append((at[dips + 1] + steps)[good[np.argsort(depths[good], kind="stable")]], middles)
