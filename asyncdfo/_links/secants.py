"""Guesses from earlier calls: a local trend, and quasi-Newton steps for a loop."""

from collections import deque

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._links import settings


class Trend:
    """The quadratic of least curvature through some samples, about the one nearest to a point.

    It is a regression on the steps d from that sample, in which curvature gives two samples' errors the
    covariance (d₁·d₂)². Near samples then decide the directions that they span, and far ones the rest.
    """

    def __init__(self, points: Array, values: Array, near: Array) -> None:
        """A row for each sample. The points are in scales."""
        order = np.argsort(((points - near) ** 2).sum(axis=1), kind="stable")
        self.nearest = int(order[0])
        self._point, self._value = points[self.nearest], values[self.nearest]
        order = order[(points[order] != self._point).any(axis=1)][: settings.SAMPLES_PER_INPUT * near.size]
        self._steps = points[order] - self._point
        squares = (self._steps**2).sum(axis=1)
        # Each sample is divided by its squared length, since the lengths span many decades.
        weights = 1.0 / np.maximum(squares, 1e-8 * squares.max(initial=0.0))[:, None]
        covariance = weights * (self._steps @ self._steps.T) ** 2 * weights.T
        root = np.linalg.cholesky(covariance + settings.HIGHER_ORDER_SHARE * np.eye(order.size))
        steps, changes = (
            np.linalg.solve(root, weights * each) for each in (self._steps, values[order] - self._value)
        )
        self._slopes = np.linalg.lstsq(steps, changes, rcond=1e-9)[0]
        self._bends = weights * np.linalg.solve(root.T, changes - steps @ self._slopes)

    def at(self, point: Array) -> Array:
        step = point - self._point
        return np.asarray(self._value + step @ self._slopes + (self._steps @ step) ** 2 @ self._bends)


class LoopMemory:
    """What the passes through one loop have shown, at all points so far.

    A pass maps a guess u to g(u), with the residual r = g(u) − u. The next guess is that of the interface
    quasi-Newton method (IQN-ILS, which is Anderson's acceleration): g + ΔG·c, where c minimizes |r + ΔR·c|.
    The columns of ΔR and ΔG are differences between passes at one point. Those of earlier points are kept,
    so the few modes that converge slowly have to be learnt only once.
    """

    def __init__(self) -> None:
        self._secants: deque[tuple[Array, Array]] = deque(maxlen=settings.MAX_SECANTS)
        """The newest first."""
        self._solutions: deque[tuple[Array, Array]] = deque(maxlen=settings.MAX_SOLUTIONS)

    def add_secant(self, residual_change: Array, output_change: Array) -> None:
        self._secants.appendleft((residual_change, output_change))

    def add_solution(self, inputs: Array, solution: Array) -> None:
        self._solutions.append((inputs, solution))

    def first_guesses(self, inputs: Array) -> list[Array]:
        """The solution that the earlier ones predict for these inputs, and the nearest of those."""
        if not self._solutions:
            return []
        points, solutions = (np.array(each) for each in zip(*self._solutions, strict=True))
        ranges = np.ptp(np.vstack([points, inputs]), axis=0)
        here = np.zeros(inputs.size)
        trend = Trend((points - inputs) / np.where(ranges > 0, ranges, 1.0), solutions, here)
        return [trend.at(here), solutions[trend.nearest]]

    def next_guess(self, output: Array, residual: Array, sizes: Array) -> Array:
        """Residuals are measured in `sizes`."""
        rest, guess = residual / sizes, output.copy()
        basis: list[tuple[Array, Array]] = []
        for residual_change, output_change in self._secants:
            if len(basis) == output.size:
                break
            direction, change = residual_change / sizes, output_change
            length = np.linalg.norm(direction)
            for earlier, its_change in basis:
                share = earlier @ direction
                direction, change = direction - share * earlier, change - share * its_change
            if (novel := np.linalg.norm(direction)) > settings.MIN_SECANT_NOVELTY * length:
                basis.append((direction / novel, change / novel))
                guess -= (basis[-1][0] @ rest) * basis[-1][1]
        return guess
