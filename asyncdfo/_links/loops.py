"""Converges a loop by the interface quasi-Newton method IQN-ILS, which is Anderson's acceleration.

A pass maps a guess u to g(u), with the residual r = g(u) − u. The next guess is g + ΔG·c, where c minimizes
|r + ΔR·c|. The columns of ΔR and ΔG, the secants, are differences between passes at one point. Those of
earlier points are kept, so the few modes that converge slowly have to be learnt only once.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._links import settings
from asyncdfo._links.trends import Trend


class Secant(NamedTuple):
    residual: Array
    output: Array


class LoopMemory:
    """From the points at which a loop has converged."""

    def __init__(self) -> None:
        self.secants: deque[Secant] = deque(maxlen=settings.MAX_SECANTS)
        """The newest first."""
        self.solutions: deque[tuple[Array, Array]] = deque(maxlen=settings.MAX_SOLUTIONS)
        """Each with the inputs of the loop."""

    def predicted(self, inputs: Array) -> tuple[Array, Array] | None:
        """The solution that the earlier ones predict for these inputs, and the nearest of those."""
        if not self.solutions:
            return None
        points, solutions = (np.array(each) for each in zip(*self.solutions, strict=True))
        ranges, here = np.ptp(np.vstack([points, inputs]), axis=0), np.zeros(inputs.size)
        trend = Trend((points - inputs) / np.where(ranges > 0, ranges, 1.0), solutions, here)
        return trend.at(here), solutions[trend.nearest]


class LoopSolver:
    """At one point. All the loop's guesses are one vector."""

    def __init__(self, memory: LoopMemory, inputs: Array, start: Array, *, is_rough: bool) -> None:
        self._memory, self._inputs, predicted = memory, inputs, memory.predicted(inputs)
        self.guess, self._nearest = predicted or (start, start)
        self._is_rough = is_rough and predicted is not None
        self.has_converged = False
        self._last: tuple[Array, Array] | None = None
        """The guess and the output of the last pass that gave one."""
        self._secants: list[Secant] = []
        self._least, self._first_size = math.inf, 0.0
        self._idle_passes = self._retreats = 0

    @property
    def is_idle(self) -> bool:
        return self._idle_passes >= settings.MAX_IDLE_PASSES

    @property
    def has_diverged(self) -> bool:
        return not np.abs(self.guess).max() <= settings.MAX_GUESS_GROWTH * self._first_size

    def retreat(self) -> bool:
        """After a pass that failed, go back towards a guess that worked. False if there is no use in it."""
        back, self._retreats = self._nearest if self._last is None else self._last[0], self._retreats + 1
        if self._retreats > settings.MAX_RETREATS or np.array_equal(back, self.guess):
            return False
        self.guess = back if self._last is None else (self.guess + back) / 2
        return True

    def advance(self, given: Array, output: Array, sizes: Array, floors: Array) -> bool:
        """Take in a pass. Returns whether it is the best so far.

        Each entry's mismatch is measured in `sizes`, and up to `floors` it is noise.
        """
        # Where something builds up without end, its gain in a pass is soon small beside the amount.
        self._first_size = self._first_size or float(np.abs([given, output]).max())
        sizes = sizes.clip(max=settings.MAX_SIZE_GROWTH * self._first_size or 1.0)
        residual = output - given
        if self._last is not None:
            secant = Secant(residual - (self._last[1] - self._last[0]), output - self._last[1])
            if (np.abs(secant.residual) > settings.MIN_SECANT_FLOORS * floors).any():
                self._secants.insert(0, secant)
        self._last = given, output
        mismatch = float(((np.abs(residual) - floors) / sizes).max())
        self._idle_passes = 0 if mismatch < self._least / 2 else self._idle_passes + 1
        is_best, self._least = mismatch < self._least, min(mismatch, self._least)
        self.guess = self._next_guess(output, residual, sizes)
        self.has_converged = self._least <= self._tolerance(sizes)
        if self.has_converged:
            # A loop that has stopped short of its tolerance has noise, and its last secants show only that.
            noise = settings.MIN_SECANT_FLOORS * max(mismatch, self._least) if self.is_idle else 0.0
            kept = [each for each in self._secants if np.abs(each.residual / sizes).max() > noise]
            self._memory.secants.extendleft(reversed(kept))
            self._memory.solutions.append((self._inputs, self.guess if is_best else output))
        return is_best

    def _tolerance(self, sizes: Array) -> float:
        moved = min(float((np.abs(self.guess - self._nearest) / sizes).max()), 1.0) if self._is_rough else 0.0
        exact = settings.AGREEMENT if self.is_idle else settings.LOOP_TOLERANCE
        return max(exact, settings.ROUGH_MISMATCH_SHARE * moved)

    def _next_guess(self, output: Array, residual: Array, sizes: Array) -> Array:
        """The secants are made orthogonal from the newest on, and one that adds little is left out."""
        guess, basis = output.copy(), list[Secant]()
        for secant in (*self._secants, *self._memory.secants):
            if len(basis) == output.size:
                break
            direction, change = secant.residual / sizes, secant.output
            length = np.linalg.norm(direction)
            for newer in basis:
                share = newer.residual @ direction
                direction, change = direction - share * newer.residual, change - share * newer.output
            if (novel := np.linalg.norm(direction)) > settings.MIN_SECANT_NOVELTY * length:
                basis.append(Secant(direction / novel, change / novel))
                guess -= (basis[-1].residual @ (residual / sizes)) * basis[-1].output
        return guess
