"""Counts each block's calls, and judges points on the true functions."""

import time

import numpy as np

from benchmarks.cutest.problem import COST, INFINITE, Array, Problem, Sums
from benchmarks.cutest.table import Known

SECONDS = 60
"""Of CPU time, for one run."""
CALLS = 200
"""A block's budget, for each input of the widest block and one more."""


class Stop(BaseException):
    """Ends a peer's run. No solver's own handler catches it."""


class Meter:
    def __init__(self, known: Known, digits: int | None) -> None:
        self.problem = Problem(known.name, whole=known.set != "many")
        self.known, self.digits = known, digits
        self.slack, self.tolerance = (1e-4, 10 * known.tolerance) if digits else (1e-6, known.tolerance)
        self.calls = np.zeros(len(self.problem.blocks), int)
        self.budget = CALLS * (max(block.indices.size for block in self.problem.blocks) + 1)
        self.reached: int | None = None
        """The calls of the busiest block when a point was first judged to solve the problem."""
        self._seen: dict[tuple[int, bytes], Sums] = {}
        self._start = time.process_time()

    def rounded(self, value: float) -> float:
        return float(f"{value:.{self.digits - 1}e}") if self.digits else value

    def run(self, block: int, inputs: Array) -> Sums:
        self.calls[block] += 1
        return {row: self.rounded(value) for row, value in self.problem.run(block, inputs).items()}

    def residuals(self, x: Array) -> Array:
        self.calls[0] += 1
        return np.array([self.rounded(each) for each in self.problem.residuals(x)])

    def run_once(self, block: int, x: Array) -> Sums:
        """For peers, which are not charged twice for a block's inputs, and cannot take a failure."""
        indices, terms = self.problem.blocks[block]
        if (key := (block, x[indices].tobytes())) not in self._seen:
            try:
                self._seen[key] = self.run(block, x[indices])
            except (ArithmeticError, ValueError):
                self._seen[key] = {term.row: INFINITE for term in terms}
        return self._seen[key]

    def values(self, x: Array) -> Array:
        """For peers, which are judged at every point that they try."""
        x = np.array(x, float)
        values = self.problem.total(x, [self.run_once(block, x) for block in range(len(self.calls))])
        self.stop_if_done(x)
        return values

    def stop_if_done(self, x: Array) -> None:
        if self.judge(x) or self.is_spent:
            raise Stop

    def truth(self, x: Array) -> float:
        """The cost, or infinity outside the constraints."""
        problem = self.problem
        try:
            values = problem.total(x)
        except (ArithmeticError, ValueError):
            return np.inf
        excess = problem.excess(values) / self.known.sizes
        within_bounds = ((x >= problem.lower - 1e-9) & (x <= problem.upper + 1e-9)).all()
        return float(values[COST]) if within_bounds and excess.max(initial=0) <= self.slack else np.inf

    def solves(self, x: Array) -> bool:
        return self.truth(x) <= self.known.best + self.tolerance

    def judge(self, x: Array) -> bool:
        if self.reached is None and self.solves(x):
            self.reached = int(self.calls.max())
        return self.reached is not None

    @property
    def is_late(self) -> bool:
        return time.process_time() - self._start > SECONDS

    @property
    def is_spent(self) -> bool:
        return bool(self.calls.max() >= self.budget) or self.is_late
