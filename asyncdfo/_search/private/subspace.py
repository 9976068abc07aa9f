"""A block's samples, seen from one value of the inputs that it may not move. Its strategies share this."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._search import settings
from asyncdfo._search.interpolant import Interpolant, surrounding
from asyncdfo._search.private.ledger import WideLedger
from asyncdfo._search.space import Space

T = TypeVar("T")
Proposing: TypeAlias = Generator[Array, None, T]
"""Yields points one at a time. When it goes on, the last one is in the ledger."""


def embedded(point: Array, axes: Mask, part: Array) -> Array:
    whole = point.copy()
    whole[axes] = part
    return whole


def penalized_costs(costs: Array, distances: Array) -> Array:
    """The costs to expect of samples once their shared inputs have moved by these distances."""
    finite = costs[np.isfinite(costs)]
    return np.asarray(
        costs + settings.SHARED_MOVE_COST * (np.quantile(finite, 0.75) - finite.min()) * distances
    )


class Subspace:
    def __init__(self, ledger: WideLedger, space: Space, base: Array, moving: Mask) -> None:
        self.ledger, self.space, self.base, self.moving = ledger, space, base, moving
        self.size = int(moving.sum())
        self.random = np.random.default_rng(
            [ledger.brief.options.seed, ledger.brief.number, len(ledger.entries)]
        )
        self.optima: list[Array] = []
        """Where descents have ended."""
        self.descended: dict[bytes, Array] = {}
        """The best of those for each value of the discrete inputs."""

    def ranked(self) -> Indices:
        """The ids of the samples in this subspace that have a value, best first."""
        costs = self.ledger.costs
        found = np.flatnonzero(self.ledger.alike(self.base, ~self.moving) & np.isfinite(costs))
        return found[np.argsort(costs[found], kind="stable")]

    def best(self) -> Array:
        ranked = self.ranked()
        return self.base if not len(ranked) else self.placed(self.ledger.points[ranked[0]])

    def placed(self, points: Array) -> Array:
        """With the base's values on the axes that may not move."""
        return np.where(self.moving, points, self.base)

    def cost(self, point: Array) -> Proposing[float]:
        """Proposes the point, unless the ledger has it."""
        if self.ledger.find(point) is None:
            yield point
        return self.ledger.cost(point)

    def model(self, centre: Array, nodes: float = 1.5, smoothing: float = 1e-9) -> Interpolant:
        """From `nodes` times as many samples as a quadratic needs. A failure counts as the worst of them."""
        space, size = self.space, self.space.size
        features, middle = space.features(self.ledger.points), space.features(centre)
        near = surrounding(
            features, middle, min(int(nodes * (size + 1) * (size + 2) / 2) + 2, settings.MAX_NODES)
        )
        costs = self.ledger.costs[near]
        costs = np.minimum(
            costs, costs[np.isfinite(costs)].max(initial=0.0 if np.isinf(costs).all() else -np.inf)
        )
        return Interpolant(middle, features[near], costs, smoothing)

    def assignment(self, point: Array) -> bytes:
        """A key for the point's discrete values."""
        return (point[self.space.discrete] + 0.0).tobytes()

    def nears_known_optimum(self, point: Array) -> bool:
        """Whether a continuous search has come near a known optimum, and from above."""
        if (self.space.discrete & self.moving).any():
            return False
        near = (
            each
            for each in self.optima
            if self.space.distances(each, point) < 2 * settings.SAME_OPTIMUM_DISTANCE
        )
        return any(self.ledger.cost(each) <= self.ledger.cost(point) for each in near)

    def is_undercut(self, optimum: Array) -> bool:
        """Whether later samples have shown that a descent stopped short, as beside a saddle."""
        ledger, distances = self.ledger, self.space.distances(self.ledger.points, optimum)
        near = ledger.alike(optimum, ~(self.moving & self.space.continuous)) & (
            distances > settings.SAME_OPTIMUM_DISTANCE
        )
        return bool(
            ledger.costs[near & (distances < 3 * settings.SAME_OPTIMUM_DISTANCE)].min(initial=1e300)
            < ledger.cost(optimum)
        )

    def note_optimum(self, point: Array) -> None:
        if not self.is_known_optimum(point):
            self.optima.append(point)

    def is_known_optimum(self, point: Array) -> bool:
        discrete = self.space.discrete
        return any(
            np.array_equal(each[discrete], point[discrete])
            and self.space.distances(each, point) < settings.SAME_OPTIMUM_DISTANCE
            for each in self.optima
        )
