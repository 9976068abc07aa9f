"""The weight of the priors at which the misfit meets its target: Morozov's discrepancy principle.

After each fit, the next weight is the one at which the linearized model would meet the target.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from asyncdfo._base.types import Array
from asyncdfo._inference import settings
from asyncdfo._inference.posterior import Site


class Trial(NamedTuple):
    weight: float
    misfit: float


def misfit_at(site: Site) -> float:
    fits = (each.calls for each in site.blocks.values() if each.calls.is_fit)
    return sum(float(calls.here.values[0]) for calls in fits)


def is_met(misfit: float, target: float) -> bool:
    return abs(misfit - target) <= settings.TARGET_TOLERANCE * target


def next_trial(site: Site, target: float, trials: list[Trial]) -> tuple[float, Array] | None:
    """The next weight, and where to start. None if no weight brings the misfit much nearer its target."""
    weight, misfit = trials[-1]
    model = _LinearFit(site)
    low = max((each.weight for each in trials if each.misfit < target), default=settings.WEIGHTS[0])
    high = min((each.weight for each in trials if each.misfit > target), default=settings.WEIGHTS[1])
    # The model speaks of the change alone, since a robust loss or a limit may shift its level.
    level = misfit / (model.misfit(1.0) + 1e-300)
    least, most = (level * model.misfit(each / weight) for each in settings.WEIGHTS)
    margin = 1.0 + settings.TARGET_TOLERANCE
    if target < misfit <= max(margin**2 * least, settings.MIN_MISFIT_SHARE * trials[0].misfit):
        return None
    if most / margin**2 <= misfit < target:
        return None
    aim = min(max(target, margin * least, misfit / settings.MAX_MISFIT_FALL), most / margin)
    ends = [low, high]
    for _ in range(40):
        middle = math.sqrt(ends[0] * ends[1])
        ends[level * model.misfit(middle / weight) > aim] = middle
    if min(middle / low, high / middle) < margin:  # the model contradicts a fit that was made
        middle = math.sqrt(low * high)
    return middle, model.answer(middle / weight)


class _LinearFit:
    """min |r + J·d|² + factor · |p + P·d|², for any factor, by the generalized singular values of J and P."""

    def __init__(self, site: Site) -> None:
        compiled, self._site, squares = site.compiled, site, site.formulas.squares[0]
        is_free = (compiled.lower < site.result.x) & (site.result.x < compiled.upper)
        is_free[list(compiled.table.grids)] = False
        self._free, rows, residuals = np.flatnonzero(is_free), [], []
        for block in (each for each in site.blocks.values() if each.calls.is_fit):
            own = np.zeros((block.calls.residuals(block.calls.here).size, is_free.size))
            own[:, block.entries] = block.of_residuals().slopes
            rows.append(block.calls.cost_weight**0.5 * own[:, self._free])
            residuals.append(block.calls.cost_weight**0.5 * block.calls.residuals(block.calls.here))
        jacobian, self._residuals = np.vstack(rows), np.concatenate(residuals)
        priors = site.chain.through(squares).slopes[:, self._free].toarray()
        lengths, values = site.lengths[self._free], site.formulas.values.tolist()
        left, sizes, right = linalg.svd(np.vstack([jacobian, priors]) * lengths, full_matrices=False)
        seen = sizes > settings.MIN_SINGULAR_SHARE * sizes.max(initial=0.0)
        of_data, of_priors = np.split(left[:, seen], [len(jacobian)])
        shares, axes = np.linalg.eigh(of_data.T @ of_data)
        self._shares, self._effects = shares.clip(0.0, 1.0), of_data @ axes
        self._steps = lengths[:, None] * (right[seen].T / sizes[seen]) @ axes
        self._pulls = (
            self._residuals @ self._effects,
            [each.at(values) for each in squares] @ of_priors @ axes,
        )

    def _solved(self, factor: float) -> Array:
        curvatures = self._shares + factor * (1.0 - self._shares)
        return np.asarray(-(self._pulls[0] + factor * self._pulls[1]) / curvatures)

    def misfit(self, factor: float) -> float:
        return float(np.sum((self._residuals + self._effects @ self._solved(factor)) ** 2))

    def answer(self, factor: float) -> Array:
        """Not far from the present one, and within the bounds. With constraints it is the present one."""
        compiled, x = self._site.compiled, self._site.result.x
        step = np.zeros(x.size)
        step[self._free] = 0.0 if compiled.constraints else self._steps @ self._solved(factor)
        reach = np.where(compiled.log, x, self._site.lengths)
        step /= max(np.abs(step / reach).max() / settings.MAX_START_STEP, 1.0)
        moved = np.where(compiled.log, x * np.exp(step / reach), x + step)
        return np.asarray(moved.clip(compiled.lower, compiled.upper))
