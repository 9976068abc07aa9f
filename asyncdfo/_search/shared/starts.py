"""New values for the shared variables, by what the samples predict and by where they are sparse."""

from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array, Mask
from asyncdfo._search.private.terrain import charged_costs
from asyncdfo._search.shared.campaign import Campaign
from asyncdfo._search.shared.points import Point
from asyncdfo._search.shared.projection import projected
from asyncdfo._search.space import Space

CANDIDATES = 60
"""Of each kind: spread over the box, near the best point, and where some block has done well."""
TRUST = (1.0, 0.8, 0.5, 0.9, 0.2)
"""The weight of the prediction against that of the distance from earlier starts, from start to start."""
NEAREST = 0.02
"""A start this close to an earlier one would lead to the same optimum."""
TRIES = 5
"""Candidates that may fail to meet the linear constraints, before the turn is passed."""


class Starts:
    def __init__(self, campaign: Campaign) -> None:
        self._campaign, self._space = campaign, campaign.space
        self._shared = campaign.space.moves & ~campaign.private
        self._random = np.random.default_rng([campaign.compiled.options.seed, len(campaign.layout), 1])
        self._even = campaign.space.evenly(self._random)
        self._trust = cycle(TRUST)
        self.used: list[Array] = []

    def spread(self, best: Point, count: int) -> list[Array]:
        return [np.where(self._shared, each, best.at) for each in islice(self._even, count)]

    def choose(self, best: Point) -> Steps[Array | None]:
        """None if all candidates have been used, as may happen on a small grid."""
        campaign, space = self._campaign, self._space
        samples = yield from campaign.gather(best)
        candidates = np.where(self._shared, self._candidates(best, samples), best.at)
        used = np.where(self._shared, np.reshape(self.used, (-1, space.size)), best.at)
        distances = cdist(space.features(candidates), space.features(used)).min(axis=1, initial=1.0)
        is_new = distances > (NEAREST if (self._shared & space.continuous).any() else 0.0)
        candidates, distances = candidates[is_new], distances[is_new]
        if not len(candidates):
            return None
        trust = next(self._trust)
        scores = trust * self._ranks(candidates, samples) + (1.0 - trust) * _ranked(-distances)
        for candidate in candidates[np.argsort(scores, kind="stable")[:TRIES]]:
            self.used.append(candidate)
            if (start := projected(campaign.compiled, space, candidate)) is not None:
                return start
        return None

    def _candidates(self, best: Point, samples: Sequence[tuple[Array, Array]]) -> Array:
        space, random, layout = self._space, self._random, self._campaign.layout
        lengths = np.maximum(random.choice([0.03, 0.1, 0.2]), space.spacing(best.at))
        borrowed = np.tile(best.at, (CANDIDATES, 1))
        for point, number in zip(borrowed, cycle(random.permutation(len(layout)).tolist())):
            points, values = samples[number]
            rank = int(len(points) * random.random() ** 3)
            point[layout[number].inputs] = points[np.argsort(values[:, 0], kind="stable")[rank]]
        near = space.scattered(best.at, lengths, CANDIDATES, random)
        return np.vstack([self.spread(best, CANDIDATES), near, space.snapped(borrowed)])

    def _ranks(self, candidates: Array, samples: Sequence[tuple[Array, Array]]) -> Array:
        campaign = self._campaign
        values = [
            _expected(space, ~campaign.private[block.inputs], *own, candidates[:, block.inputs])
            for block, space, own in zip(campaign.layout, campaign.spaces, samples, strict=True)
        ]
        objectives, violations = campaign.judge.standings(candidates, values)
        return _ranked(_ranked(objectives) + 2.0 * _ranked(violations))


def _ranked(values: Array) -> Array:
    return np.searchsorted(np.sort(values), values).astype(float)


def _expected(space: Space, shared: Mask, points: Array, values: Array, candidates: Array) -> Array:
    """A block's values at some candidates, once it has searched its private inputs.

    Without any, that is a mean of its nearest samples. With some, it is the least cost that a sample has,
    after a charge for the way from that sample's shared inputs.
    """
    wanted, known = (space.features(np.where(shared, each, space.lower)) for each in (candidates, points))
    distances = cdist(wanted, known)
    if shared.all():
        weights = (distances.min(axis=1, keepdims=True) + 1e-9) / (distances + 1e-9)
        weights **= space.size + 4
        return np.asarray(weights @ values / weights.sum(axis=1, keepdims=True))
    return np.asarray(charged_costs(values[:, 0], distances).min(axis=1, keepdims=True))
