"""A block's quadratic models about one centre, and the samples that would improve them most."""

from functools import cached_property

import numpy as np

from asyncdfo._dfo.certificate import Simplex, best_simplex
from asyncdfo._dfo.fit import Fit
from asyncdfo._dfo.samples import Sample, Samples
from asyncdfo._messages import Model
from asyncdfo._types import Array

EPSILON = float(np.finfo(float).eps)
LENGTH = 2.0
FLOOR = 2.0


class Surrogate:
    """Immutable: a new sample or a new centre makes a new one, which inherits the estimates of the old."""

    def __init__(self, samples: Samples, centre: Sample, noise: Array, previous: "Surrogate | None") -> None:
        offsets = samples.points - centre.point
        apart = offsets.any(axis=1)
        self.centre = centre
        self.version = samples.version
        self.offsets = offsets[apart]
        self.changes = samples.values[apart] - centre.values
        self.noise = noise
        self._samples = samples
        self.length = LENGTH
        self._variance = np.full(len(noise), np.inf) if previous is None else previous._variance.copy()
        size = len(centre.point)
        gradient, hessian = np.zeros((len(noise), size)), np.zeros((len(noise), size, size))
        self.model = Model(gradient, hessian)
        if not len(self.offsets):
            return
        self._scaled = self.offsets / self.length
        self._nugget = self._nugget_of(0)
        self.fit = Fit(self._scaled, self._nugget)
        gradient[:], hessian[:], variance = self.fit.derivatives(self.changes)
        for k in np.flatnonzero(noise[1:]) + 1:
            own = Fit(self._scaled, self._nugget_of(k)).derivatives(self.changes[:, [k]])
            gradient[[k]], hessian[[k]], variance[[k]] = own
        if len(self.offsets) > size:
            self._variance = variance
        gradient /= self.length
        hessian /= self.length**2

    def _nugget_of(self, k: int) -> float:
        noise = max(self.noise[k], EPSILON * abs(self.centre.values[k]))
        return float(min(noise**2 / (self._variance[k] + 1e-300), 1.0))

    @cached_property
    def floor(self) -> float:
        """The radius below which noise hides the curvature."""
        floor = 10.0 * self._samples.rounding
        if self.noise.any():
            curvature = np.sqrt((self.model.hessian**2).mean(axis=(1, 2)) * len(self.centre.point))
            slope = np.abs(self.model.gradient).max(axis=1)
            ratio = self.noise / (np.maximum(curvature, slope) + 1e-300)
            floor = max(floor, min(FLOOR * float(np.sqrt(ratio.max())), 0.1))
        return floor

    @cached_property
    def simplex(self) -> Simplex | None:
        return best_simplex(self.offsets, self.floor)

    def is_poised(self, error: float) -> bool:
        return self.simplex is not None and self.simplex.error <= error

    def _candidates(self, axes: Array, distance: float, around: Array) -> Array:
        """New points both ways along each axis. Of the two, the bounds leave one at least half its reach."""
        brief = self._samples.brief
        points = np.clip(around + distance * np.concatenate([axes, -axes]), brief.lower, brief.upper)
        return points[[point not in self._samples for point in points]]

    def most_telling(self, count: int, distance: float, around: Array, downhill: Array) -> list[Array]:
        """Points at this distance from `around`, which is or will be a sample, where the fit is least sure."""
        offsets = np.concatenate([self.offsets, np.zeros((1, len(around)))]) + (self.centre.point - around)
        offsets = offsets[offsets.any(axis=1)] / self.length
        chosen: list[Array] = []
        while len(chosen) < count and len(offsets):
            fit = self.fit if around is self.centre.point and not chosen else Fit(offsets, self._nugget)
            points = self._candidates(np.linalg.eigh(fit.gradient_doubt())[1].T[::-1], distance, around)
            if not len(points):
                break
            steps = (points - around) / self.length
            best = (fit.doubt(steps) * np.where(steps @ downhill > 0, 1.5, 1.0)).argmax()
            chosen.append(points[best])
            offsets = np.concatenate([offsets, steps[[best]]])
        return chosen

    def best_vertex(self, distance: float, downhill: Array) -> Array | None:
        """The point that does most for the simplex, in place of its worst member."""
        if self.simplex is None:
            padded = np.concatenate([self.offsets, np.zeros((len(downhill), len(downhill)))])
            axis = np.linalg.svd(padded, full_matrices=False)[2][-1]
        else:
            members = self.offsets[self.simplex.members]
            axes = self.simplex.inverse.T
            sizes = np.linalg.norm(axes, axis=1)
            worst = (sizes * (np.einsum("ij,ij->i", members, members) + self.floor**2)).argmax()
            axis = axes[worst] / sizes[worst]
        for shrink in (1.0, 0.7, 0.4, 0.2):
            points = self._candidates(axis[None], shrink * distance, self.centre.point)
            if len(points):
                return np.asarray(points[self._merit(points, axis, downhill).argmax()])
        return None

    def _merit(self, points: Array, axis: Array, downhill: Array) -> Array:
        steps = points - self.centre.point
        return np.asarray(np.abs(steps @ axis) * np.where(steps @ downhill > 0, 1.2, 1.0))
