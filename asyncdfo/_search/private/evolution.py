"""An evolution strategy that adapts its covariance, as Hansen's does, to follow the trend under ripples.

A regression picks the offspring worth a call, and its least point joins them.
"""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._search import settings
from asyncdfo._search.private.subspace import Proposing, Subspace


class _Distribution:
    """N(mean, spread² · covariance), as in Hansen's CMA-ES."""

    def __init__(self, mean: Array, spread: float, offspring: int) -> None:
        size, self.offspring = len(mean), offspring
        self.mean, self.spread, self.covariance = mean, spread, np.eye(size)
        weights = np.log(offspring // 2 + 0.5) - np.log(np.arange(1, offspring // 2 + 1))
        self._weights = weights / weights.sum()
        self._parents = parents = 1.0 / float(self._weights @ self._weights)
        self._memory = (parents + 2) / (size + parents + 5)
        self._learning = min(
            0.5,
            settings.LEARNING_RATE_RATIO
            * (2 * (parents - 1 + 1 / parents) + 2)
            / ((size + 2) ** 2 + parents),
        )
        self._path = np.zeros(size)

    @property
    def root(self) -> Array:
        variances, axes = np.linalg.eigh(self.covariance)
        return np.asarray((axes * np.sqrt(variances.clip(1e-14))) @ axes.T)

    def update(self, ranked: Array) -> None:
        """One generation: weighted recombination, the rank-μ update, and cumulative step-size adaptation."""
        size, root, memory = len(self.mean), self.root, self._memory
        normal = np.linalg.solve(root, (ranked[: len(self._weights)] - self.mean).T / self.spread).T
        # A point that the regression or a grid has moved may lie further out than chance would put it.
        normal *= np.minimum(1.0, (size**0.5 + 2) / (np.linalg.norm(normal, axis=1) + 1e-300))[:, None]
        steps = normal @ root
        self.mean = self.mean + self.spread * self._weights @ steps
        self._path = (1 - memory) * self._path + (
            memory * (2 - memory) * self._parents
        ) ** 0.5 * self._weights @ normal
        self.covariance += self._learning * ((steps.T * self._weights) @ steps - self.covariance)
        expected = size**0.5 * (1 - 1 / (4 * size))
        self.spread *= np.exp(
            memory / (1 + memory) * (np.linalg.norm(self._path) / expected - 1) - settings.STEP_SIZE_DECAY
        )
        self.spread = min(self.spread, 0.5)


class Evolution:
    """It goes on where it was when the shared inputs change, since the trend moves little with them."""

    def __init__(self) -> None:
        self._shape: _Distribution | None = None
        self._is_first = True

    def search(self, subspace: Subspace) -> Proposing[None]:
        best, moving = subspace.ledger.points[subspace.ranked()[: 2 * subspace.size]], subspace.moving
        if self._shape is None or len(self._shape.mean) != subspace.size:
            mean = best.mean(axis=0) if len(best) else subspace.base
            if not self._is_first and self._shape is None:
                mean = subspace.space.from_unit(subspace.random.random(subspace.space.size))
            spread = settings.FIRST_STEP_SIZE if self._shape is None else settings.RESUMED_STEP_SIZE
            offspring = int(settings.POPULATION_RATIO * (4 + 3 * np.log(subspace.size)))
            self._shape = _Distribution((mean / subspace.space.width)[moving], spread, offspring)
        yield from _evolve(subspace, self._shape)
        self._shape, self._is_first = None, False


def _evolve(subspace: Subspace, shape: _Distribution) -> Proposing[None]:
    """Until it has shrunk to a point, or finds nothing new."""
    space, moving, random, start = subspace.space, subspace.moving, subspace.random, subspace.best()
    width, offspring = space.width[moving], shape.offspring
    least = 0.3 * space.spacing(start)[moving]
    while shape.spread * np.sqrt(shape.covariance.diagonal().max()) > settings.MIN_STEP_SIZE:
        count = int(settings.SCREENED_OFFSPRING_RATIO * offspring)
        steps = shape.spread * random.standard_normal((count, subspace.size)) @ shape.root
        # A discrete input would freeze once the spread fell within one of its steps.
        steps += least * random.standard_normal(steps.shape)
        points = np.tile(subspace.base, (count + 1, 1))
        points[:, moving] = np.vstack([shape.mean + steps, shape.mean]) * width
        points = subspace.placed(space.snapped(points))
        model = subspace.model(
            points[-1], settings.REGRESSION_SAMPLES_PER_COEFFICIENT, settings.REGRESSION_SMOOTHING
        )
        if (axes := moving & ~space.unordered).any():
            columns = np.flatnonzero(axes[~space.unordered])
            step = model.newton_steps(space.features(points[-1:]), columns)[0]
            step *= min(1.0, 2.0 * np.linalg.norm(steps, axis=1).mean() / (np.linalg.norm(step) + 1e-300))
            points[-1, axes] += step * space.width[axes]
            points = subspace.placed(space.snapped(points))
        chosen = points[np.argsort(model(space.features(points)), kind="stable")[:offspring]]
        known, costs = len(subspace.ledger.entries), []
        for point in chosen:
            costs.append((yield from subspace.cost(point)))
        is_known = all(map(subspace.nears_known_optimum, chosen))
        if len(subspace.ledger.entries) == known or min(costs) == max(costs) or is_known:
            return
        shape.update(chosen[np.argsort(costs, kind="stable")][:, moving] / width)
