"""Where the run for a curve's next value starts."""

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo.curve import Curve
from asyncdfo.result import Result

_POINTS = 3
"""A parabola. More points would multiply the error in each answer by more than they gain."""
_FARTHEST = 2.5
"""Beyond this many of the last gaps between values, a polynomial is a worse guess than the last answer."""


def next_start(curve: Curve, value: float, *, extrapolate: bool) -> Array | None:
    """On a polynomial through the last answers that the same limits and bounds hold, or at the last."""
    solved = [(at, point) for at, point in zip(curve.values, curve.points, strict=True) if point.success]
    if not solved:
        return None
    at, last = solved[-1]
    alike = {at: last.x}
    for before, point in solved[-2 : -1 - _POINTS : -1] if extrapolate else ():
        if before in alike or _binding(point) != _binding(last):
            break
        alike[before] = point.x
    values, log = np.array(list(alike)), last.history.log
    if len(values) < 2 or abs(value - at) > _FARTHEST * abs(at - values[1]):
        return last.x
    answers = np.array(list(alike.values()))
    with np.errstate(all="ignore"):
        changes = np.where(log, np.log(answers / last.x), answers - last.x)
        weights = [np.prod((value - values[values != own]) / (own - values[values != own])) for own in values]
        change = np.array(weights) @ changes
        return np.asarray(np.where(log, last.x * np.exp(change), last.x + change))


def _binding(point: Result) -> tuple[object, ...]:
    """Where that changes, the answers' path has a corner."""
    return point.active_bounds, [np.not_equal(price, 0).tolist() for price in point.prices.values()]
