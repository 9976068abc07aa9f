"""A box in scaled units, some of whose axes are grids."""

from collections.abc import Iterator

import numpy as np

from asyncdfo._base.types import Array, Mask
from asyncdfo._search import settings
from asyncdfo._statement.variables import Scaling


class Space:
    def __init__(self, scaling: Scaling, *, whole: bool) -> None:
        """In a search of the `whole` box, lengths are shares of its sides, and otherwise of the scales."""
        self._scaling = scaling
        _, self.lower, self.upper = scaling.marks
        self.size = len(self.lower)
        self.moves: Mask = self.lower < self.upper
        self.width = np.where(self.moves, self.upper - self.lower, 1.0) if whole else np.ones(self.size)
        self._grids = {axis: grid for axis, grid in scaling.grids.items() if self.moves[axis]}
        self._ends = {
            axis: grid.place(np.array([scaling.lower[axis], scaling.upper[axis]]))
            for axis, grid in self._grids.items()
        }
        self.discrete = np.isin(np.arange(self.size), list(self._grids))
        self.unordered = np.isin(np.arange(self.size), [a for a, grid in self._grids.items() if grid.texts])
        self.continuous = self.moves & ~self.discrete

    def _origin(self, axis: int) -> float:
        return np.nan if self._scaling.origin is None else float(self._scaling.origin[axis])

    def places(self, axis: int, coordinates: Array) -> Array:
        """The numbers of the nearest values on a discrete axis."""
        x, origin = coordinates * self._scaling.scale[axis], self._origin(axis)
        x = origin * np.exp(np.minimum(x, 100.0)) if origin > 0 else x
        return np.asarray(self._grids[axis].place(x).clip(*self._ends[axis]))

    def coordinates(self, axis: int, places: Array) -> Array:
        x, origin = self._grids[axis].at(places.clip(*self._ends[axis])), self._origin(axis)
        scaled = (np.log(x / origin) if origin > 0 else x) / self._scaling.scale[axis]
        return np.asarray(scaled.clip(self.lower[axis], self.upper[axis]))

    def snapped(self, points: Array) -> Array:
        points = points.clip(self.lower, self.upper)
        for axis in self._grids:
            points[..., axis] = self.coordinates(axis, self.places(axis, points[..., axis]))
        return points

    def nearby(self, axis: int, coordinate: float, steps: int = 1) -> Array:
        """The other values within so many steps on a discrete axis. Every choice is next to every other."""
        place = self.places(axis, np.array(coordinate))
        first, last = self._ends[axis]
        if not self.unordered[axis]:
            first, last = max(first, place - steps), min(last, place + steps)
        places = np.arange(first, last + 1)
        return self.coordinates(axis, places[places != place])

    def neighbours(self, point: Array, axes: Mask) -> Iterator[Array]:
        """The points that differ by one step on one of these axes."""
        for axis in np.flatnonzero(axes & self.discrete).tolist():
            for coordinate in self.nearby(axis, point[axis]):
                yield moved(point, axis, coordinate)

    def beside(self, point: Array, axes: Mask) -> Array:
        """A tiny step away on the continuous ones of these axes, for when a failure may be an accident."""
        step = (
            np.where(
                self.upper - point > point - self.lower, settings.RETRY_DISTANCE, -settings.RETRY_DISTANCE
            )
            * self.width
        )
        return np.where(axes & self.continuous, point + step, point).clip(self.lower, self.upper)

    def spacing(self, point: Array) -> Array:
        """The length of a step from this point, and 0 on a continuous axis."""
        lengths = np.zeros(self.size)
        for axis in self._grids:
            lengths[axis] = np.abs(self.nearby(axis, point[axis]) - point[axis]).max() / self.width[axis]
        return lengths

    def from_unit(self, shares: Array) -> Array:
        """From the unit cube, so that each value of a discrete axis is as likely as its neighbours."""
        points = self.lower + shares * (self.upper - self.lower)
        for axis, (first, last) in self._ends.items():
            if not self._origin(axis) > 0:
                points[..., axis] = self.coordinates(
                    axis, np.floor(first + shares[..., axis] * (last - first + 1))
                )
        return self.snapped(points)

    def evenly(self, random: np.random.Generator) -> Iterator[Array]:
        """An endless sequence of points that fills the box."""
        from scipy.stats import qmc  # It takes a second to load, and only a global search needs it.

        sequence = qmc.Sobol(self.size, seed=int(random.integers(2**32)))
        while True:
            yield from self.from_unit(sequence.random(max(sequence.num_generated, 64)))

    def scattered(self, centre: Array, lengths: Array, count: int, random: np.random.Generator) -> Array:
        """Normally distributed about a point, in some of the axes that have a length."""
        share = random.uniform(0.2, 1.5, (count, 1))
        steps = random.standard_normal((count, self.size)) * (random.random((count, self.size)) < share)
        points = centre + steps * lengths * self.width
        for axis in np.flatnonzero(self.unordered & (lengths > 0)).tolist():
            others = random.choice(self.nearby(axis, centre[axis]), count)
            points[:, axis] = np.where(np.abs(steps[:, axis]) > 0.8, others, centre[axis])
        return self.snapped(points)

    def features(self, points: Array) -> Array:
        """Coordinates in which distances mean something: the ordered axes, then a column for each choice."""
        columns = [(points / self.width)[..., ~self.unordered]]
        for axis in np.flatnonzero(self.unordered).tolist():
            places = self.places(axis, points[..., axis])[..., None]
            columns.append(settings.CHOICE_DISTANCE * (places == np.arange(self._ends[axis][1] + 1)))
        return np.concatenate(columns, axis=-1)

    def distances(self, points: Array, point: Array) -> Array:
        return np.asarray(np.linalg.norm(self.features(points) - self.features(point), axis=-1))


def moved(point: Array, axis: int, coordinate: float) -> Array:
    other = point.copy()
    other[axis] = coordinate
    return other
