"""Breeds candidates within a box, for a score that has many peaks and no slopes."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._base.types import Array, Mask
from asyncdfo._rough import settings
from asyncdfo._rough.ground import Ground


class Candidates:
    def __init__(self, ground: Ground, random: np.random.Generator) -> None:
        self._ground, self._random, form = ground, random, ground.compiled.form
        touched = abs(form.matrix) @ ground.moving > 0
        self._rows, self._low, self._high = (
            form.matrix[touched].toarray(),
            form.low[touched],
            form.high[touched],
        )
        """The linear constraints on the variables that move."""
        self._is_equality = self._low == self._high
        self._onto_equalities = np.linalg.pinv(self._rows[self._is_equality] * ground.moving).T

    def best(
        self, centre: Array, box: tuple[Array, Array], radii: Array, score: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """Points that no call has been near, and their scores, the best first."""
        random, count = self._random, settings.CANDIDATES
        radius = float(radii[self._ground.moving].min())
        lengths = np.maximum(radii, self._ground.space.spacing(centre)) * self._ground.moving
        middle = centre.clip(*box)
        low, high = np.maximum(box[0], middle - lengths), np.minimum(box[1], middle + lengths)
        sizes = 10.0 ** random.uniform(-settings.CANDIDATE_DECADES, 0.0, (2 * count, 1))
        points, scores = np.empty((0, centre.size)), np.empty(0)
        new = middle + random.normal(size=(2 * count, centre.size)) * sizes * lengths
        for _ in range(settings.GENERATIONS + 1):
            new = self._within(new, low, high)
            is_usable = self._is_new(new, radius) & (self._worst_miss(new) <= settings.MAX_ROW_MISS * radius)
            points, scores = (
                np.vstack([points, new]),
                np.append(scores, np.where(is_usable, score(new), -np.inf)),
            )
            order = np.argsort(-scores, kind="stable")
            points, scores = points[order], scores[order]
            new = self._children(points[: settings.ELITE], middle, lengths)
        return points[scores > -np.inf], scores[scores > -np.inf]

    def _children(self, elite: Array, middle: Array, lengths: Array) -> Array:
        """Each moves from one of the best as the elite is spread, and now and then along an axis."""
        random, count, size = self._random, settings.CANDIDATES, elite.shape[1]
        parents = elite[np.minimum(random.geometric(0.4, count), len(elite)) - 1]
        alike = random.normal(size=(count, len(elite))) @ (elite - elite.mean(axis=0)) / len(elite) ** 0.5
        on_axes = random.normal(size=(count, size)) * (
            random.random((count, size)) * self._ground.moving.sum() < 1
        )
        on_axes *= (np.abs(parents - middle) / (lengths + 1e-300)).max(axis=1, keepdims=True) * lengths
        shares = 10.0 ** random.uniform([-0.7, -1.5], [0.3, 0.0], (count, 2))
        return np.asarray(parents + shares[:, :1] * alike + shares[:, 1:] * on_axes)

    def _within(self, points: Array, low: Array, high: Array) -> Array:
        """In the box and on the grids, and near the linear constraints by projections in turn."""
        points, normals = points.clip(low, high), self._rows * self._ground.moving
        for _ in range(settings.ROW_PROJECTIONS if len(normals) else 0):
            misses = self._misses(points)
            worst = np.abs(misses).argmax(axis=1)
            points -= (misses[np.arange(len(points)), worst] / (normals[worst] ** 2).sum(axis=1))[
                :, None
            ] * normals[worst]
            points = (points - self._misses(points)[:, self._is_equality] @ self._onto_equalities).clip(
                low, high
            )
        return self._ground.space.snapped(points)

    def _misses(self, points: Array) -> Array:
        rows = points @ self._rows.T
        return np.asarray(rows - rows.clip(self._low, self._high))

    def _worst_miss(self, points: Array) -> Array:
        return np.asarray(np.abs(self._misses(points)).max(axis=1, initial=0.0))

    def _is_new(self, points: Array, radius: float) -> Mask:
        """Whether it differs from the earlier calls in some block."""
        ground, least = self._ground, settings.MIN_NEW_DISTANCE * radius
        is_new = np.zeros(len(points), bool)
        for number in ground.called:
            own = points[:, ground.layout[number].inputs]
            is_new |= cdist(own, ground.blocks[number].points, "chebyshev").min(axis=1) > least
        return is_new
