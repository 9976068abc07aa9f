"""What a block's strategies share: its samples, seen from one value of the inputs that it may not move."""

from collections.abc import Generator
from typing import TypeAlias, TypeVar

import numpy as np

from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._search.interpolant import Interpolant, surrounding
from asyncdfo._search.private.ledger import WideLedger
from asyncdfo._search.space import Space

T = TypeVar("T")
Proposing: TypeAlias = Generator[Array, None, T]
"""Yields points one at a time. When it goes on, the last one is in the ledger."""

CHARGE = 5.0
"""A move across the whole box is taken to cost this many times the spread of the better samples."""
MOST_NODES = 150
"""More samples than this in one model take long to fit."""
SAME_VALLEY = 0.01
"""Two descents that end this close together have found the same optimum."""


def embedded(point: Array, axes: Mask, part: Array) -> Array:
    whole = point.copy()
    whole[axes] = part
    return whole


def charged_costs(costs: Array, distances: Array) -> Array:
    """What samples may be expected to cost once their shared inputs have moved by these distances."""
    finite = costs[np.isfinite(costs)]
    return np.asarray(costs + CHARGE * (np.quantile(finite, 0.75) - finite.min()) * distances)


class Terrain:
    def __init__(self, ledger: WideLedger, space: Space, base: Array, moving: Mask) -> None:
        self.ledger, self.space, self.base, self.moving = ledger, space, base, moving
        self.size = int(moving.sum())
        self.random = np.random.default_rng(
            [ledger.brief.options.seed, ledger.brief.number, len(ledger.entries)]
        )
        self.valleys: list[Array] = []
        """Where descents have ended."""
        self.descended: dict[bytes, Array] = {}
        """The best of those for each value of the discrete inputs."""

    def ours(self) -> Indices:
        """The samples that have a value, and differ from the base only on the axes that move. Best first."""
        costs = self.ledger.costs
        found = np.flatnonzero(self.ledger.alike(self.base, ~self.moving) & np.isfinite(costs))
        return found[np.argsort(costs[found], kind="stable")]

    def best(self) -> Array:
        ours = self.ours()
        return self.base if not len(ours) else self.placed(self.ledger.points[ours[0]])

    def placed(self, points: Array) -> Array:
        """With the base's values on the axes that may not move."""
        return np.where(self.moving, points, self.base)

    def cost(self, point: Array) -> Proposing[float]:
        if self.ledger.find(point) is None:
            yield point
        return self.ledger.cost(point)

    def model(self, centre: Array, nodes: float = 1.5, smoothing: float = 1e-9) -> Interpolant:
        """From `nodes` times as many samples as a quadratic needs. A failure counts as the worst of them."""
        space, size = self.space, self.space.size
        features, middle = space.features(self.ledger.points), space.features(centre)
        near = surrounding(features, middle, min(int(nodes * (size + 1) * (size + 2) / 2) + 2, MOST_NODES))
        costs = self.ledger.costs[near]
        costs = np.minimum(
            costs, costs[np.isfinite(costs)].max(initial=0.0 if np.isinf(costs).all() else -np.inf)
        )
        return Interpolant(middle, features[near], costs, smoothing)

    def assignment(self, point: Array) -> bytes:
        return (point[self.space.discrete] + 0.0).tobytes()

    def slopes_into_valley(self, point: Array) -> bool:
        """Whether a continuous search has come near a known optimum, and from above."""
        if (self.space.discrete & self.moving).any():
            return False
        near = (each for each in self.valleys if self.space.distances(each, point) < 2 * SAME_VALLEY)
        return any(self.ledger.cost(each) <= self.ledger.cost(point) for each in near)

    def is_undercut(self, valley: Array) -> bool:
        """Whether later samples have shown that a descent stopped short, as beside a saddle."""
        ledger, distances = self.ledger, self.space.distances(self.ledger.points, valley)
        near = ledger.alike(valley, ~(self.moving & self.space.continuous)) & (distances > SAME_VALLEY)
        return bool(
            ledger.costs[near & (distances < 3 * SAME_VALLEY)].min(initial=1e300) < ledger.cost(valley)
        )

    def is_valley(self, point: Array) -> bool:
        discrete = self.space.discrete
        return any(
            np.array_equal(each[discrete], point[discrete])
            and self.space.distances(each, point) < SAME_VALLEY
            for each in self.valleys
        )
