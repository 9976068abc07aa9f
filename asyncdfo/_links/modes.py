"""Ties a wide loop at a few of its entries. The others follow those, by modes that are learnt on the way.

A block gets  anchor + basis · (tied entries − anchor's),  so the search sees a smooth problem with a few more
variables, and pays one pass for each point. What the source gives beyond that is the **remainder**. It is
measured in full at every call, and becomes a new mode when it matters. Modes are only ever added, so every
earlier call is still a sample of the new problem.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array, Indices, Value
from asyncdfo._links import settings
from asyncdfo._links.passes import entry_sizes
from asyncdfo._statement.network import Feed


class Slopes(NamedTuple):
    """What a link's source gives near one point, as a linear function of that block's inputs in scales."""

    value: Array
    slopes: Array
    """A column for each input."""
    floor: Array
    """The noise in each entry."""
    spread: Array
    """The slope along a direction d is uncertain by the noise times the length of spread · d."""

    @classmethod
    def of(cls, steps: Array, changes: Array, value: Array, floor: Array) -> "Slopes":
        """A row for each sample. Near ones count most, and a slope that none shows is taken as zero."""
        errors = _noise_share(value, floor) + (steps**2).sum(axis=1, keepdims=True)
        left, singular, right = np.linalg.svd(steps / errors, full_matrices=False)
        weights = (right.T * singular / (singular**2 + 1.0)) @ (left / errors).T
        # The noise of the value at the point is in every change.
        return cls(value, (weights @ changes).T, floor, np.vstack([weights.T, weights.sum(axis=1)]))


def _noise_share(value: Array, floor: Array) -> float:
    return max(float(np.median(floor / entry_sizes(value))), settings.MIN_NOISE_SHARE)


@dataclass(frozen=True, eq=False)
class Modes:
    feed: Feed
    anchor: Array
    entries: Indices
    """The tied ones."""
    basis: Array
    """A column for each tied entry, which is 1 there and 0 at the others."""

    @classmethod
    def first(cls, feed: Feed, solution: Value) -> "Modes":
        """One mode, which makes the whole of the converged loop's value larger or smaller."""
        anchor, sizes = np.ravel(solution), entry_sizes(solution)
        none = cls(feed, anchor, np.zeros(0, np.intp), np.zeros((anchor.size, 0)))
        return none._with(anchor if anchor.any() else sizes, sizes)

    def tied(self, value: Value) -> Array:
        """Those entries of a value of the link, or of a bound."""
        return np.broadcast_to(value, self.feed.spec.shape or ()).ravel()[self.entries]

    def whole(self, tied: Value, anchor: Value | None = None) -> Array:
        """The value of the link with these tied entries."""
        base, spec = self.anchor if anchor is None else np.ravel(anchor), self.feed.spec
        value = base + self.basis @ (tied - base[self.entries])
        value[self.entries] = tied
        return np.asarray(value.reshape(spec.shape or ()).clip(spec.lower, spec.upper))

    def _beyond(self, changes: Array) -> Array:
        """What the modes leave of a change, or of each column of several."""
        return changes - self.basis @ changes[self.entries]

    def _remainder(self, value: Array) -> Array:
        remainder = value - np.ravel(self.whole(value[self.entries]))
        remainder[self.entries] = 0.0
        return remainder

    def _blur(self, floor: Array) -> Array:
        """The noise in a remainder, which takes that of the tied entries with it."""
        return floor + np.abs(self.basis) @ floor[self.entries]

    def covers(self, value: Value, floor: Array) -> bool:
        """Whether the link agrees with a source that gives this, if its tied entries do."""
        allowed = settings.AGREEMENT * entry_sizes(value) + self._blur(floor)
        return bool((np.abs(self._remainder(np.ravel(value))) <= allowed).all())

    def _with(self, mode: Array, sizes: Array) -> "Modes":
        """`mode` is zero at the tied entries. Its largest entry joins them, as in Gaussian elimination."""
        entry = int(np.abs(mode / sizes).argmax())
        column = mode / mode[entry]
        basis = np.column_stack([self.basis - np.outer(column, self.basis[entry]), column])
        return replace(self, entries=np.append(self.entries, entry), basis=basis)

    def widened(self, near: Slopes, given: Array, own: Array, miss: float, tilt: float) -> "Modes":
        """With the modes that leave these shares of the closed loop's value, and of its slopes per scale.

        `given` has the tied entries at the point, and `own` their slopes. Those are zero for an entry that
        does not reach the source, because a narrow link in between is tied too.
        """
        is_own, sizes, blur = own.any(axis=0), entry_sizes(near.value), self._blur(near.floor)
        gap, gap_slopes = near.value[self.entries] - given, near.slopes[self.entries] - own
        # How far the tied entries must move to close the loop here, and to keep it closed along each input.
        gaps = np.column_stack([gap, gap_slopes[:, ~is_own]])
        moves = np.column_stack([np.zeros(is_own.size), np.eye(is_own.size)[:, ~is_own]])
        moves[is_own] = -np.linalg.lstsq(gap_slopes[:, is_own], gaps, rcond=None)[0]
        offset = self._remainder(near.value) + self._beyond(near.slopes @ moves[:, 0])
        modes = self._with(offset, sizes) if (np.abs(offset) > miss * sizes + blur).any() else self
        tangents, doubts = near.slopes @ moves[:, 1:], near.spread @ moves[:, 1:]
        for _ in range(tangents.shape[1]):
            shapes, amounts, ways = np.linalg.svd(
                modes._beyond(tangents) / sizes[:, None], full_matrices=False
            )
            noise = np.outer(modes._blur(near.floor) / sizes, np.linalg.norm(doubts @ ways.T, axis=0))
            matters = (np.abs(shapes * amounts) > tilt + noise).any(axis=0)
            if not matters.any():
                break
            modes = modes._with(modes._beyond(shapes[:, matters.argmax()] * sizes), sizes)
        return modes
