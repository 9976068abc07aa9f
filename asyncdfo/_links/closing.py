"""From an iterate whose ties are still open to a consistent design that meets the limits, in a few passes.

Each step is the shortest that closes the ties and meets the limits, by the slopes that the blocks' calls so
far have shown. A real pass follows, in which only the guesses of loops are held.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import lsq_linear

from asyncdfo._base.types import Array, Mask, Value, Values
from asyncdfo._links import settings
from asyncdfo._links.calls import Needs
from asyncdfo._links.lowering import Lowered
from asyncdfo._links.passes import Chain, Pass
from asyncdfo._links.trends import Trend
from asyncdfo._statement.blocks import CompiledBlock

_DIFFERENCE = 1e-6
"""The step, in scales, by which the formulas are differentiated on the models."""
Samples = Sequence[tuple[Array, Values]]


class _Model:
    """Of the outputs that limits and ties use, about the block's call nearest to a point."""

    def __init__(self, block: CompiledBlock, samples: Samples, x: Array, lengths: Array) -> None:
        self._block, self._lengths = block, lengths[block.entries]
        points = np.array([point for point, _ in samples]).reshape(len(samples), block.entries.size)
        values = np.array([self._flat(outputs) for _, outputs in samples])
        self._trend = Trend(points / self._lengths, values, x[block.entries] / self._lengths)
        self._outputs = samples[self._trend.order[0]][1]

    def _flat(self, outputs: Values) -> Array:
        return np.concatenate([np.zeros(0), *(np.ravel(outputs[name]) for name in self._block.brief.outputs)])

    def outputs(self, x: Array) -> Values:
        values = self._trend.at(x[self._block.entries] / self._lengths)
        found, used = dict(self._outputs), 0
        for name in self._block.brief.outputs:
            part = values[used : (used := used + np.size(found[name]))]
            found[name] = part.reshape(np.shape(found[name]))
        return found


class Closing:
    def __init__(self, lowered: Lowered, chain: Chain, samples: Sequence[Samples], x: Array) -> None:
        """`x` holds the variables and the ties."""
        self._lowered, self._chain, self._compiled = lowered, chain, lowered.compiled
        self._samples, self._x = [list(each) for each in samples], x
        scaling = self._compiled.scaling
        self._lengths = np.where(self._compiled.log, np.abs(x), scaling.scale)
        self._free = np.flatnonzero((scaling.lower < scaling.upper) & ~self._compiled.penalties.in_terms)
        self._is_tie = self._free >= len(chain.compiled.labels)
        self._radius, self._missed = settings.CLOSING_RADIUS, np.inf
        self._produced: dict[str, Value] = {}
        """For each wide tie, what its source gave in the last pass."""

    def next_pass(self, *, meets_limits: bool) -> Needs[tuple[Array, Pass] | None]:
        """The user's x with its pass, or None if a block gave no value.

        A wide loop gets the remainder of the last pass too. If that pass `meets_limits`, it is converged.
        """
        x, low, ties = self._stepped(), self._lowered, self._lowered.ties
        values, columns = self._compiled.table.named(x), self._compiled.table.columns
        guesses = {feed: low.held(values, feed) for feed in self._chain.network.tears if feed in ties}
        for feed, name in ties.items():
            if name in self._produced:
                guesses[feed] = low.modes[name].whole(values[name], self._produced[name])
        held = {
            feed: each for feed, each in guesses.items() if not (meets_limits and ties[feed] in low.modes)
        }
        at = yield from self._chain.run(Pass(values, held, ties, guesses), self._chain.searched)
        outputs = self._chain.outputs(at)
        if len(outputs) < len(self._chain.searched):
            self._radius /= 4
            return None
        for feed, name in ties.items():
            x[columns[name]] = low.tied(feed, at.given(feed))
        self._produced = {name: self._chain.source_value(each.feed, at) for name, each in low.modes.items()}
        for block, real, samples in zip(self._compiled.blocks, low.numbers, self._samples, strict=True):
            if block.brief.outputs:
                samples.append((x[block.entries], low.outputs(self._chain, at, real)))
        self._x = x
        return x[: len(self._chain.compiled.labels)], at

    def _stepped(self) -> Array:
        x, free, compiled = self._x, self._free, self._compiled
        models = {
            block.name: _Model(block, samples, x, self._lengths)
            for block, samples in zip(compiled.blocks, self._samples, strict=True)
            if block.brief.outputs
        }
        if not (compiled.constraints and free.size):
            return x.copy()
        margins, is_equality, is_tie = self._margins(x, models)
        moved = (x + _DIFFERENCE * self._lengths * (np.arange(x.size) == entry) for entry in free)
        rows = np.array([self._margins(each, models)[0] - margins for each in moved]).T / _DIFFERENCE
        norms = np.linalg.norm(rows, axis=1)
        # Each margin becomes a distance in scales. One beyond reach does not bear on the step.
        distances = margins / np.where(norms > 0, norms, np.nan)
        reach = settings.CLOSING_REACH * self._radius * np.sqrt(free.size)
        kept = np.isfinite(distances) & (is_equality | (distances < reach))
        if (np.where(is_equality, np.abs(distances), -distances)[~is_tie] > reach).any():
            # The limits cannot be met in the passes that are left, so those go to the ties alone.
            kept &= is_tie
        rows, distances, is_equality = rows[kept] / norms[kept, None], distances[kept], is_equality[kept]
        missed = float(np.where(is_equality, np.abs(distances), -distances).max(initial=0.0))
        self._radius, self._missed = self._radius / (1 if missed < 0.7 * self._missed else 3), missed
        distances = distances - np.where(is_equality, 0.0, settings.CLOSING_BACK_OFF * missed)
        weights = np.where(is_tie[kept], settings.TIE_WEIGHT, settings.LIMIT_WEIGHT)
        step = self._shortest(rows * weights[:, None], distances * weights, is_equality)
        x = x.copy()
        x[free] += step * self._lengths[free]
        return x.clip(compiled.scaling.lower, compiled.scaling.upper)

    def _shortest(self, rows: Array, margins: Array, is_equality: Mask) -> Array:
        """Least squares of the step and of margins + rows @ step − slack, with a slack ≥ 0 for each limit."""
        free, scaling = self._free, self._compiled.scaling
        reach = np.where(self._is_tie, np.inf, self._radius)
        lower = np.maximum((scaling.lower - self._x)[free] / self._lengths[free], -reach)
        upper = np.minimum((scaling.upper - self._x)[free] / self._lengths[free], reach)
        # Only the nearest limits are held, so that thousands on one output cost little.
        order = np.argsort(np.where(is_equality, -np.inf, margins), kind="stable")
        chosen = order[: is_equality.sum() + settings.CLOSING_LIMITS_PER_VARIABLE * free.size]
        slacks = -np.eye(chosen.size)[:, ~is_equality[chosen]] * settings.LIMIT_WEIGHT
        lengths = np.diag(np.where(self._is_tie, settings.TIE_STEP_WEIGHT, 1.0))
        matrix = np.block([[rows[chosen], slacks], [lengths, np.zeros((free.size, slacks.shape[1]))]])
        far = np.full(slacks.shape[1], np.inf)
        bounds = np.append(lower, np.zeros(far.size)), np.append(upper, far)
        target = np.append(-margins[chosen], np.zeros(free.size))
        return np.asarray(lsq_linear(matrix, target, bounds, method="bvls", tol=1e-14).x[: free.size])

    def _margins(self, x: Array, models: Mapping[str, _Model]) -> tuple[Array, Mask, Mask]:
        """From both sides of every limit and tie, with which are equalities, and which are ties."""
        limits = self._compiled.limits(x, {name: model.outputs(x) for name, model in models.items()})
        parts, ties = [], set(self._lowered.ties.values())
        for name, limit in limits.items():
            value, lower, upper = (np.ravel(each) for each in (limit.value, limit.lower, limit.upper))
            is_equality, is_tie = lower == upper, np.full(value.size, name in ties)
            parts.append((value - lower, is_equality, is_tie))
            parts.append((np.where(is_equality, np.inf, upper - value), is_equality & False, is_tie))
        margins, equalities, are_ties = (np.concatenate(each) for each in zip(*parts, strict=True))
        return margins, equalities, are_ties
