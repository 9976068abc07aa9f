"""What a call at each candidate is expected to gain, given the odds that it works and meets the limits."""

from collections.abc import Mapping

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from asyncdfo._base.types import Array
from asyncdfo._rough import settings
from asyncdfo._rough.block import BlockModel
from asyncdfo._rough.ground import Ground, Visited

_SIGNS = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], float)
"""The means, then each value moved by its spread in four orthogonal patterns."""


class Prospects:
    def __init__(self, ground: Ground, centre: Visited, radius: float, shape: Array) -> None:
        self._ground, self._centre, limits = ground, centre, ground.limits(centre)
        self.models: Mapping[int, BlockModel] = {
            n: ground.blocks[n].model(centre.calls[n], radius, shape[ground.layout[n].inputs], limits[n])
            for n in ground.called
        }
        self._can_be_missed = np.any([each.misses > 0 for each in ground.visited], axis=0)
        """A row that only defines a maximum is always tight, and would seem at risk."""

    def _outcomes(self, points: Array) -> tuple[Array, Array, Array]:
        """The objective and each row's excess, under each of `_SIGNS`, and the log odds of good calls."""
        ground, values, odds, turn = self._ground, [], np.zeros(len(points)), 0
        for number, (block, place) in enumerate(zip(ground.blocks, self._centre.calls, strict=True)):
            if number not in self.models:
                values.append(np.tile(block.values[place], (len(_SIGNS) * len(points), 1)))
                continue
            means, spreads, own = self.models[number].predict(points[:, ground.layout[number].inputs])
            columns = turn + np.cumsum(spreads.any(axis=0))
            moved = means + _SIGNS[:, None, columns % _SIGNS.shape[1]] * spreads
            values.append(moved.reshape(-1, means.shape[1]))
            odds, turn = odds + own, int(columns[-1])
        objectives, excess = ground.evaluator.objectives_and_excess(np.tile(points, (len(_SIGNS), 1)), values)
        return objectives.reshape(len(_SIGNS), -1), excess.reshape(len(_SIGNS), len(points), -1), odds

    def scores(self, points: Array, caution: float, goal: float, size: float | None) -> Array:
        """The logarithm of the expected gain on `goal`.

        With a `size`, the limits come first. The score is then the log odds of coming nearer to them, less a
        little for an objective that is worse than the goal by many times that size.
        """
        objectives, excess, odds = self._outcomes(points)
        self._can_be_missed |= (excess[0] > 0).any(axis=0) & self._ground.open_rows
        rows = excess[:, :, self._can_be_missed]
        room = settings.KEPT_MISS_SHARE * self._centre.misses[self._can_be_missed] - rows[0]
        odds += log_ndtr(room / _spread(rows)).sum(axis=1)
        if size is None:
            spread = _spread(objectives)
            gains = np.log(spread) + _log_expected_gain((goal - objectives[0]) / spread)
        else:
            gains = -np.log1p(np.maximum(objectives[0] - goal, 0.0) / size)
        return np.asarray(np.nan_to_num(gains + caution * odds, nan=-np.inf, neginf=-np.inf))


def _spread(outcomes: Array) -> Array:
    """Where a formula has no value under a pattern, the others tell."""
    changes = np.nan_to_num(outcomes[1:] - outcomes[0], nan=0.0, posinf=0.0, neginf=0.0)
    return np.asarray(
        np.hypot.reduce(changes, axis=0) / len(changes) ** 0.5 + 1e-13 * np.abs(outcomes[0]) + 1e-150
    )


def _log_expected_gain(mean: Array) -> Array:
    """log E max(z, 0) for a normal z of variance one, without underflow far below zero."""
    low, high = mean.clip(-1e6, 0.0), mean.clip(min=0.0)
    density = 1.0 / np.sqrt(2.0 * np.pi)
    tail = np.maximum(density + 0.5 * low * erfcx(-low / np.sqrt(2.0)), 0.5 * density / (low**2 + 3.0))
    above = density * np.exp(-0.5 * high**2) + high * ndtr(high)
    return np.asarray(np.where(mean < 0, np.log(tail) - 0.5 * low**2, np.log(above)))
