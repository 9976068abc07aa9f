"""Nonsmooth problems. Every summand is the largest of a few smooth branches.

The solvers see only each block's sum. The branches are kept so that the best value can be checked on the
smooth problem that has one more variable for each summand.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import TypeAlias

import numpy as np

from benchmarks.problems.case import Array, Case, blocks, dot, draw

Branches: TypeAlias = Callable[..., Sequence[float]]


@dataclass(frozen=True)
class Maxima:
    name: str
    summands: Sequence[tuple[Branches, Sequence[int]]]
    per_block: int
    x0: Array
    best: float

    def case(self) -> Case:
        pieces = [(partial(_largest, branches), indices) for branches, indices in self.summands]
        return Case(self.name, blocks(pieces, self.per_block), self.x0, self.best, 1e-3, smooth=False)


def _largest(branches: Branches, *u: float) -> float:
    return max(branches(*u))


def _crescent() -> Maxima:
    """Nonconvex, with kinks along circles."""

    def branches(a: float, b: float) -> Sequence[float]:
        circle = a * a + (b - 1) ** 2 - 1
        return b + circle, b - circle

    # The usual start, for an odd size: with an even one it lies beside a local minimum of value 2.
    start = np.resize([-1.5, 2.0], 11)
    return Maxima("crescent", [(branches, (i, i + 1)) for i in range(10)], 2, start, 0.0)


def _deviations() -> Maxima:
    """A fit of four shared weights by least absolute deviations."""
    random = Random(4)

    def branches(row: Sequence[float], measured: float, *weights: float) -> Sequence[float]:
        error = dot(row, weights) - measured
        return error, -error

    rows = [draw(random, 5) for _ in range(30)]
    fits = [partial(branches, row[:4], dot(row, (1.0, -2.0, 0.5, 1.5, 0.4))) for row in rows]
    return Maxima("deviations", [(fit, range(4)) for fit in fits], 6, np.zeros(4), 5.994120642)


def _variation() -> Maxima:
    """Total-variation denoising of a 4 by 4 picture."""
    picture = [(k % 4 > 1) + 0.4 * math.sin(3 * k) for k in range(16)]

    def branches(first: int, second: int, a: float, b: float) -> Sequence[float]:
        misfit = (a - picture[first]) ** 2 + (b - picture[second]) ** 2
        return misfit + 0.8 * (a - b), misfit - 0.8 * (a - b)

    edges = sorted([(k, k + 1) for k in range(16) if k % 4 < 3] + [(k, k + 4) for k in range(12)])
    return Maxima(
        "variation", [(partial(branches, *edge), edge) for edge in edges], 3, np.zeros(16), 5.103496088
    )


def _scenarios() -> Maxima:
    """Six blocks around two shared variables. Each pays for the worst of three scenarios."""
    random = Random(5)

    def branches(centres: Sequence[Sequence[float]], *u: float) -> Sequence[float]:
        return [dot(u, u) - 4 * dot(centre, u) + math.exp(dot(centre, u) / 4) for centre in centres]

    worst = [partial(branches, [draw(random, 4) for _ in range(3)]) for _ in range(6)]
    summands = [(worst[i], (0, 1, 2 + 2 * i, 3 + 2 * i)) for i in range(6)]
    return Maxima("scenarios", summands, 1, np.full(14, 2.0), 2.901385098)


def _tariffs() -> Maxima:
    """A binary tree in which each parent pays for its largest gap to a child."""

    def branches(goal: float, parent: float, left: float, right: float) -> Sequence[float]:
        running = math.cosh(left - goal) + (right + goal) ** 2 + 0.1 * parent * parent
        return [running + sign * (parent - child) for child in (left, right) for sign in (1, -1)]

    summands = [(partial(branches, 2 * math.cos(i)), (i, 2 * i + 1, 2 * i + 2)) for i in range(7)]
    return Maxima("tariffs", summands, 1, np.linspace(3.0, -3.0, 15), 19.079251561)


MAXIMA = (_crescent(), _deviations(), _variation(), _scenarios(), _tariffs())
NONSMOOTH = tuple(maxima.case() for maxima in MAXIMA)
