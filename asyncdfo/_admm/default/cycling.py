"""Tells when the steps go round in circles. The merit cannot, since λ and β change from step to step."""

from asyncdfo._admm import settings


class Filter:
    """Fletcher and Leyffer's: a point is new if it beats each earlier one in objective or in violation."""

    def __init__(self) -> None:
        self._points: list[tuple[float, float]] = []
        self.stale_steps = 0
        """In a row, those that have reached no new point."""

    def add(self, objective: float, violation: float, least_gain: float) -> None:
        share = settings.MAX_NEW_VIOLATION_SHARE
        if all(objective < cost - least_gain or violation < share * miss for cost, miss in self._points):
            self._points.append((objective, violation))
            self.stale_steps = 0
        else:
            self.stale_steps += 1
