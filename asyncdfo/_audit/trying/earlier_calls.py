"""Looks for a better point among the calls that the run has already made."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls
from asyncdfo._audit.program import LocalProblem
from asyncdfo._base.types import Array


def best(problem: LocalProblem, x: Array, blocks: Sequence[BlockCalls]) -> tuple[Array, float]:
    """The point that gains most on the answer x and keeps the limits, and its gain.

    A block's call is a whole point if it differs from the answer only in the block's private inputs. The
    calls of earlier runs are left out, since the user may have chosen another valley on purpose.
    """
    takers = np.bincount(np.concatenate([block.entries for block in blocks]), minlength=x.size)
    takers[list(problem.statement.table.grids)] += 1
    found = []
    for block in blocks if problem.is_feasible else ():
        shared = takers[block.entries] > 1
        for sample in block.samples:
            is_whole = not (sample.x != block.here.x)[shared].any()
            if is_whole and not (sample is block.here or sample.is_inherited):
                found.append((sample.values[0] - block.here.values[0], block, sample))
    most = settings.MAX_EARLIER_ENTRIES // (problem.base.size + len(blocks))
    if not (found := sorted(found, key=lambda each: each[0])[:most]):
        return x, 0.0
    xs = np.tile(x, (len(found), 1))
    values = [np.tile(block.here.values, (len(found), 1)) for block in blocks]
    for row, (_, block, sample) in enumerate(found):
        xs[row, block.entries], values[block.number][row] = sample.x, sample.values
    scaled = xs[:, problem.statement.free] / problem.stated.scale[: problem.count]
    points, objectives = problem.evaluate(scaled, values)
    gains = problem.objective - objectives - 2.0 * problem.cost_of_misses(points)
    gains = np.where(problem.excess(points) > 0, 0.0, gains)
    return xs[gains.argmax()], float(gains.max())
