"""New values for the shared variables, by what the samples predict and by where they are sparse."""

from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._admm.run_state import Steps
from asyncdfo._base.types import Array, Mask
from asyncdfo._search import settings
from asyncdfo._search.private.subspace import penalized_costs
from asyncdfo._search.shared.points import Point
from asyncdfo._search.shared.projection import projected
from asyncdfo._search.shared.wide_state import WideState
from asyncdfo._search.space import Space


class Starts:
    def __init__(self, state: WideState) -> None:
        self._state, self._space = state, state.space
        self._shared = state.space.moves & ~state.private
        self._random = np.random.default_rng([state.compiled.options.seed, len(state.layout), 1])
        self._even = state.space.evenly(self._random)
        self._trust = cycle(settings.PREDICTION_WEIGHTS)
        self.used: list[Array] = []

    def spread(self, best: Point, count: int) -> list[Array]:
        return [np.where(self._shared, each, best.at) for each in islice(self._even, count)]

    def choose(self, best: Point) -> Steps[Array | None]:
        """None if all candidates have been used, as may happen on a small grid."""
        state, space = self._state, self._space
        samples = yield from state.gather(best)
        candidates = np.where(self._shared, self._candidates(best, samples), best.at)
        used = np.where(self._shared, np.reshape(self.used, (-1, space.size)), best.at)
        distances = cdist(space.features(candidates), space.features(used)).min(axis=1, initial=1.0)
        is_new = distances > (
            settings.MIN_START_SEPARATION if (self._shared & space.continuous).any() else 0.0
        )
        candidates, distances = candidates[is_new], distances[is_new]
        if not len(candidates):
            return None
        trust = next(self._trust)
        scores = trust * self._ranks(candidates, samples) + (1.0 - trust) * _ranked(-distances)
        for candidate in candidates[np.argsort(scores, kind="stable")[: settings.MAX_START_PROJECTIONS]]:
            self.used.append(candidate)
            if (start := projected(state.compiled, space, candidate)) is not None:
                return start
        return None

    def _candidates(self, best: Point, samples: Sequence[tuple[Array, Array]]) -> Array:
        space, random, layout = self._space, self._random, self._state.layout
        lengths = np.maximum(random.choice([0.03, 0.1, 0.2]), space.spacing(best.at))
        borrowed = np.tile(best.at, (settings.START_CANDIDATES, 1))
        for point, number in zip(borrowed, cycle(random.permutation(len(layout)).tolist())):
            points, values = samples[number]
            rank = int(len(points) * random.random() ** 3)
            point[layout[number].inputs] = points[np.argsort(values[:, 0], kind="stable")[rank]]
        near = space.scattered(best.at, lengths, settings.START_CANDIDATES, random)
        return np.vstack([self.spread(best, settings.START_CANDIDATES), near, space.snapped(borrowed)])

    def _ranks(self, candidates: Array, samples: Sequence[tuple[Array, Array]]) -> Array:
        state = self._state
        values = [
            _expected(space, ~state.private[block.inputs], *own, candidates[:, block.inputs])
            for block, space, own in zip(state.layout, state.spaces, samples, strict=True)
        ]
        objectives, violations = state.evaluator.objectives_and_violations(candidates, values)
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
    return np.asarray(penalized_costs(values[:, 0], distances).min(axis=1, keepdims=True))
