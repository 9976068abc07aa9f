"""Converges a loop by an interface quasi-Newton method, which is Anderson's acceleration with a memory.

A pass maps a guess u to g(u), with the residual r = g(u) − u. The next guess is g + ΔG·c, where c minimizes
|r + ΔR·c|. The columns of ΔR and ΔG, the secants, are differences between passes at one point. What they
leave of r is treated likewise with the secants of earlier points, the nearest point first. So the few modes
that converge slowly have to be learnt only once.

Secants of different points are never combined: two that are nearly parallel would pass the change of the
loop's Jacobian between their points for a mode of its own.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._links import settings
from asyncdfo._links.trends import Trend


class Secant(NamedTuple):
    residual: Array
    output: Array


class Solved(NamedTuple):
    """A point at which a loop has converged."""

    inputs: Array
    solution: Array
    secants: Sequence[Secant]
    """The newest first."""


class LoopMemory:
    def __init__(self) -> None:
        self.points: deque[Solved] = deque(maxlen=settings.MAX_SOLUTIONS)

    def predicted(self, inputs: Array) -> tuple[Array, list[Solved]] | None:
        """The solution that the earlier points predict for these inputs, and those, the nearest first."""
        if not self.points:
            return None
        offsets = np.array([each.inputs for each in self.points]) - inputs
        ranges, here = np.ptp(np.vstack([offsets, 0.0 * inputs]), axis=0), np.zeros(inputs.size)
        solutions = np.array([each.solution for each in self.points])
        trend = Trend(offsets / np.where(ranges > 0, ranges, 1.0), solutions, here)
        return trend.at(here), [self.points[place] for place in trend.order]


class LoopSolver:
    """At one point. All the loop's guesses are one vector."""

    def __init__(self, memory: LoopMemory, inputs: Array, start: Array) -> None:
        self._memory, self._inputs = memory, inputs
        self.guess, earlier = memory.predicted(inputs) or (start, [])
        self._nearest = earlier[0].solution if earlier else start
        self._borrowed = [each.secants for each in earlier if each.secants][: settings.MAX_LENDING_POINTS]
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
        self.has_converged = self._least <= (settings.AGREEMENT if self.is_idle else settings.LOOP_TOLERANCE)
        if self.has_converged:
            # A loop that has stopped short of its tolerance has noise, and its last secants show only that.
            noise = settings.MIN_SECANT_FLOORS * max(mismatch, self._least) if self.is_idle else 0.0
            kept = [each for each in self._secants if np.abs(each.residual / sizes).max() > noise]
            self._memory.points.append(Solved(self._inputs, self.guess if is_best else output, kept))
        return is_best

    def _next_guess(self, output: Array, residual: Array, sizes: Array) -> Array:
        guess, left = output.copy(), residual / sizes
        for secants in (self._secants, *self._borrowed):
            for direction, change in _orthonormal(secants, sizes):
                share = direction @ left
                guess, left = guess - share * change, left - share * direction
        return guess


def _orthonormal(secants: Sequence[Secant], sizes: Array) -> list[Secant]:
    """With their residuals in `sizes`. From the newest on, and one that adds little is left out."""
    basis: list[Secant] = []
    for secant in secants:
        direction, change = secant.residual / sizes, secant.output
        length = np.linalg.norm(direction)
        for newer in basis:
            share = newer.residual @ direction
            direction, change = direction - share * newer.residual, change - share * newer.output
        if (novel := np.linalg.norm(direction)) > settings.MIN_SECANT_NOVELTY * length:
            basis.append(Secant(direction / novel, change / novel))
    return basis
