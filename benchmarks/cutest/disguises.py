"""A problem of one black box, stated as carelessly as users state theirs. Its answers stay the same."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from benchmarks.cutest.meter import Meter
from benchmarks.cutest.problem import Array

KINDS = ("units", "origin", "logs", "steep")
STEEPNESS = 20
"""A steep limit's exponent changes by this much over the limit's size, or over its miss at the start."""
LARGEST_EXPONENT = 600


@dataclass(frozen=True)
class Disguise:
    """The solver sees origin + unit · x, and each row and the cost times a weight."""

    start: Array
    lower: Array
    upper: Array
    """These three are in the problem's own x."""
    unit: Array
    origin: Array
    log: NDArray[np.bool_]
    weights: Array
    rates: Array
    """A row with a rate is shown as exp(rate · excess), which must not exceed 1."""

    def shown(self, x: Array) -> Array:
        return self.origin + self.unit * x

    def true(self, shown: Array) -> Array:
        return np.clip((shown - self.origin) / self.unit, self.lower, self.upper)

    def outputs(self, meter: Meter, shown: Array) -> Array:
        """The rows, then the cost."""
        values = meter.problem.total(self.true(shown))
        exponents = np.minimum(self.rates * meter.problem.excess(values), LARGEST_EXPONENT)
        values[:-1] = np.where(self.rates > 0, np.exp(exponents), values[:-1])
        return self.weights * values

    def sides(self, meter: Meter) -> Array:
        """What each row must lie between."""
        sides = np.column_stack([meter.problem.low, meter.problem.high])
        sides[self.rates > 0] = -np.inf, 1.0
        return sides * self.weights[:-1, None]


def disguised(meter: Meter, kind: str, seed: int) -> Disguise | None:
    """None if the problem has nothing that this kind could change."""
    problem, random = meter.problem, np.random.default_rng([seed, zlib.crc32(meter.known.name.encode())])
    size, rows = problem.size, problem.low.size
    sizes = np.where(problem.x0 == 0, 1.0, np.abs(problem.x0))

    def decades(least: float, most: float, count: int = size) -> Array:
        return 10.0 ** random.uniform(least, most, count)

    plain = Disguise(
        start=problem.x0,
        lower=problem.lower,
        upper=problem.upper,
        unit=np.ones(size),
        origin=np.zeros(size),
        log=np.zeros(size, bool),
        weights=np.ones(rows + 1),
        rates=np.zeros(rows),
    )
    if kind == "units":
        return replace(plain, unit=decades(-6, 6), weights=decades(-6, 6, rows + 1))
    if kind == "origin":
        return replace(plain, origin=np.where(random.random(size) < 0.5, sizes * decades(1, 5), 0.0))
    if kind == "logs":
        log = (problem.x0 > 0) & (problem.lower <= 0) & (random.random(size) < 0.6)
        start = np.where(log, sizes * decades(-7, -4), problem.x0)
        lower = np.where(log, 1e-9 * sizes, problem.lower)
        upper = np.where(log, np.minimum(1e3 * sizes, problem.upper), problem.upper)
        return replace(plain, start=start, lower=lower, upper=upper, log=log) if log.any() else None
    is_one_sided = np.isinf(problem.low) != np.isinf(problem.high)
    spans = np.maximum(meter.known.sizes, problem.excess(problem.total(problem.x0)))
    return replace(plain, rates=is_one_sided * STEEPNESS / spans) if is_one_sided.any() else None
