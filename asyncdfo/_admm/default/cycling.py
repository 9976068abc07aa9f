"""Tells when the steps go round in circles. The merit cannot, since λ and β change from step to step."""

from collections import deque

import numpy as np

from asyncdfo._admm import settings


class Filter:
    """Fletcher and Leyffer's: a point is new if it beats each earlier one in objective or in violation."""

    def __init__(self) -> None:
        self._points: list[tuple[float, float]] = []
        self._latest: deque[float] = deque(maxlen=settings.CYCLE_STEPS)
        self.stale_steps = 0
        """In a row, those that have reached no new point."""

    def add(self, objective: float, violation: float, least_gain: float) -> None:
        self._latest.append(objective)
        rise = float(np.diff(self._latest).max(initial=0.0))
        gain, share = max(least_gain, settings.MIN_NEW_GAIN_SHARE * rise), 1.0 - settings.MIN_NEW_GAIN_SHARE
        if all(objective < cost - gain or violation < share * miss for cost, miss in self._points):
            self._points.append((objective, violation))
            self.stale_steps = 0
        else:
            self.stale_steps += 1
