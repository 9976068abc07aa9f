"""The samples as offsets from one centre, and the points that would make them better poised."""

from functools import cached_property
from itertools import compress

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._dfo import settings
from asyncdfo._dfo.certificate import Simplex, best_simplex
from asyncdfo._dfo.models.fit import Design
from asyncdfo._dfo.sample_set import Sample, SampleSet


class Geometry:
    def __init__(self, samples: SampleSet, centre: Sample, nearest: float) -> None:
        """Samples within `nearest` of the centre tell more of noise than of the gradient."""
        offsets = samples.points - centre.point
        apart = np.abs(offsets).sum(axis=1) > 0
        self.centre, self.version, self.nearest, self._samples = centre, samples.version, nearest, samples
        self.offsets, self.values = offsets[apart], samples.values[apart]
        self.changes = self.values - centre.values
        self.members = list(compress(samples.members, apart))

    @cached_property
    def design(self) -> Design:
        return Design.of(self.offsets)

    @cached_property
    def simplex(self) -> Simplex | None:
        return best_simplex(self.offsets, self.nearest)

    @property
    def error(self) -> float:
        """E of the certificate."""
        return np.inf if self.simplex is None else self.simplex.error

    def along(self, axes: Array, distance: float, around: Array, *, new: bool = True) -> Array:
        """Points both ways along each axis. Of the two, the bounds leave one at least half its reach."""
        lower, upper = self._samples.lower, self._samples.upper
        points = np.clip(around + distance * np.concatenate([axes, -axes]), lower, upper)
        return points[[point not in self._samples for point in points]] if new else points

    def vertices(self, count: int, axes: Array, nearest: float, error: float) -> list[Array]:
        """Up to `count` points on an ellipsoid that bring the simplex's error down to `error`.

        Each replaces the worst member. `nearest` and `error` are measured in the ellipsoid's `axes`.
        """
        centre = self.centre.point
        offsets = np.asarray(np.linalg.solve(axes, self.offsets.T).T, float)
        if (
            len(axes) > settings.MAX_INPUTS_FOR_PRODUCT_WEIGHTS
            and (np.linalg.norm(offsets, axis=1) <= error).sum() < len(axes) / 2
        ):
            # Choosing each of hundreds of points would take far longer than it saves.
            pairs = [self.along(axis[None], 1.0, centre) for axis in axes]
            return [both[np.abs(both - centre).sum(axis=1).argmax()] for both in pairs if len(both)]
        chosen: list[Array] = []
        while len(chosen) < count:
            simplex = best_simplex(offsets, nearest)
            if simplex is not None and simplex.error <= error:
                break
            if (vertex := self._best_along(axes @ _missing_direction(offsets, simplex, nearest))) is None:
                break
            chosen.append(vertex)
            offsets = np.concatenate([offsets, [np.linalg.solve(axes, vertex - centre)]])
        return chosen

    def _best_along(self, axis: Array) -> Array | None:
        for shrink in (1.0, 0.7, 0.4, 0.2):
            points = self.along(axis[None], shrink, self.centre.point)
            if len(points):
                return np.asarray(points[np.abs((points - self.centre.point) @ axis).argmax()])
        return None


def _missing_direction(offsets: Array, simplex: Simplex | None, nearest: float) -> Array:
    """The direction in which the simplex's worst member should lie."""
    if simplex is None:
        padded = np.concatenate([offsets, np.zeros((offsets.shape[1],) * 2)])
        return np.asarray(np.linalg.svd(padded, full_matrices=False)[2][-1])
    members, axes = offsets[simplex.members], simplex.inverse.T
    sizes = np.linalg.norm(axes, axis=1)
    worst = (sizes * (np.einsum("ij,ij->i", members, members) + nearest**2)).argmax()
    return np.asarray(axes[worst] / sizes[worst])
