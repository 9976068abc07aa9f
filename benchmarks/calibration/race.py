"""Counts a solver's calls until the sum of squares is near its least, and runs the peers."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import thread_time

import numpy as np
from scipy import optimize

from benchmarks.problems.case import Array

Residuals = Callable[[Array], Array]

TOLERANCE = 1e-4
"""Of the least sum of squares."""
_NO_VALUE = 1e20
"""What the peers get for a residual that is not finite, since they cannot go round a failure."""


class _Over(Exception):
    pass


@dataclass
class Counter:
    residuals: Residuals
    least: float
    calls: int = 0
    reached: float = math.inf
    """The first call that was near the least."""
    seconds: float = 0.0
    """Of CPU, inside the calls."""

    def is_near(self, residuals: Array) -> bool:
        return bool(residuals @ residuals <= self.least * (1 + TOLERANCE) + 1e-14)

    def __call__(self, x: Array) -> Array:
        began = thread_time()
        with np.errstate(all="ignore"):
            residuals = self.residuals(x)
            self.calls += 1
            if self.is_near(residuals):
                self.reached = min(self.reached, self.calls)
        self.seconds += thread_time() - began
        return residuals


def _scipy(call: Residuals, start: Array, budget: int) -> None:
    optimize.least_squares(call, start, x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=1e-14, max_nfev=budget)


def _dfols(call: Residuals, start: Array, budget: int) -> None:
    import dfols

    scale = np.where(start == 0, 1.0, np.abs(start))
    dfols.solve(lambda z: call(z * scale), start / scale, maxfun=budget, do_logging=False)


PEERS = {"SciPy": _scipy, "DFO-LS": _dfols}


def peer_calls(residuals: Residuals, start: Array, least: float, budget: int) -> dict[str, float]:
    """By peer, and infinite for one that did not get there."""
    found = {}
    for name, solve in PEERS.items():
        counter = Counter(residuals, least)

        def call(x: Array, counter: Counter = counter) -> Array:
            if counter.calls >= min(budget, counter.reached):
                raise _Over
            return np.nan_to_num(counter(x), nan=_NO_VALUE).clip(-_NO_VALUE, _NO_VALUE)

        with suppress(_Over, np.linalg.LinAlgError), warnings.catch_warnings(action="ignore"):
            solve(call, start, budget)
        found[name] = counter.reached
    return found


def least_near(residuals: Residuals, truth: Array, jacobian: Residuals | None = None) -> float:
    """The least sum of squares, from the values that the data were made with."""
    found = optimize.least_squares(
        residuals, truth, jacobian or "3-point", ftol=1e-14, xtol=1e-14, gtol=1e-14
    )
    return float(2 * found.cost)
