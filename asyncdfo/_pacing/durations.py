"""How long a block's calls take, and what that says of a call that is still running."""

import math
from collections import deque

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._pacing import settings


class Durations:
    """The latest only, since a duration changes with the point."""

    def __init__(self) -> None:
        self._logarithms: deque[float] = deque(maxlen=settings.RECENT_CALLS)
        self.usual = 0.0
        """Their geometric mean in seconds, or zero before the first."""
        self.scatter = settings.FIRST_SCATTER

    def add(self, seconds: float) -> None:
        recent = self._logarithms
        recent.append(math.log(max(seconds, settings.MIN_SECONDS)))
        mean = sum(recent) / len(recent)
        squares = sum((each - mean) ** 2 for each in recent)
        if len(recent) < settings.RECENT_CALLS:
            squares += settings.FIRST_SCATTER**2 / len(recent)
        self.usual, self.scatter = math.exp(mean), max(math.sqrt(squares / len(recent)), settings.MIN_SCATTER)


def _outlasts(ratios: Array, scatter: Array | float) -> Array:
    """The chance that a log-logistic duration exceeds these multiples of its median."""
    exponents = np.log(ratios + 1e-300) * (math.pi / math.sqrt(3.0) / scatter)
    return np.asarray(1.0 / (1.0 + np.exp(np.minimum(exponents, 700.0))))


def still_running(usual: Array, scatter: Array, elapsed: Array, ahead: Array) -> Array:
    """For each call, a row with the chance that it runs for longer than each of these further seconds.

    A few calls are stragglers. So one that is far overdue is expected to take long yet.
    """
    ratios = (elapsed[:, None] + np.append(0.0, ahead)) / usual[:, None]
    share = settings.STRAGGLER_SHARE
    chances = (1.0 - share) * _outlasts(ratios, scatter[:, None])
    chances += share * _outlasts(ratios, settings.STRAGGLER_SCATTER)
    return np.asarray(chances[:, 1:] / chances[:, :1])
