"""Tells noise from a kink or a steep wall, which look like noise from afar.

Closer to the centre, what a kink leaves unexplained shrinks with the distance, and noise does not.
"""

from dataclasses import dataclass

import numpy as np

from asyncdfo._messages import Model
from asyncdfo._types import Array, Mask

WITNESSES = 3
CLOSER = 0.05
"""How much closer they are than the samples that raised the suspicion."""
SHOWN = 0.25
"""The share of the suspected noise by which they must differ among themselves."""


@dataclass(frozen=True, slots=True)
class Suspicion:
    """Noise that a fit has found, and that is not believed until samples at `distance` show it too."""

    levels: Array
    floor: float
    distance: float

    @classmethod
    def of(cls, levels: Array, floor: float, offsets: Array, model: Model) -> "Suspicion":
        nearest = float(np.sort(np.linalg.norm(offsets, axis=1))[:WITNESSES][-1])
        # Within this distance no slope could pass for the noise, so there is no need to go closer.
        slopes = np.linalg.norm(model.gradient, axis=1) + floor * np.linalg.norm(model.hessian, axis=(1, 2))
        enough = float((levels / (slopes + 1e-300))[levels > 0].min())
        return cls(levels, floor, max(CLOSER * min(max(nearest, enough), floor), 1e-10))

    def verdict(self, offsets: Array, changes: Array, model: Model) -> Mask | None:
        """For each value, whether its noise is real. None while witnesses are lacking."""
        near = np.linalg.norm(offsets, axis=1) <= 1.5 * self.distance
        if near.sum() < WITNESSES:
            return None
        scatter = np.ptp(changes[near] - offsets[near] @ model.gradient.T, axis=0)
        # Values that do not change at all are rounded, in a way that their digits do not show.
        unmoved = (changes[near] == 0).sum(axis=0) >= WITNESSES - 1
        return np.asarray((self.levels > 0) & ((scatter >= SHOWN * self.levels) | unmoved))
