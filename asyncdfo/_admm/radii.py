"""How each block's radius follows its own model's error in a joint step."""

import numpy as np

from asyncdfo._types import Array, Mask

POOR, GOOD = 0.1, 0.7
GROW, SHRINK = 2.0, 0.5
KEEP = 0.5
EVEN = 0.5


def scores(errors: Array, stakes: Array, moving: Mask, gain: float) -> Array:
    """Each block's own ratio of actual to predicted decrease.

    A block's cost may well rise in a good step, so its error is set against its share of the whole gain. Half of
    the gain is shared by `stakes`, and half evenly, lest a block with a tiny part be blamed for a tiny error.
    """
    stakes = np.where(moving, stakes, 0.0)
    even = moving / moving.sum()
    shares = gain * (EVEN * even + (1.0 - EVEN) * (stakes / stakes.sum() if stakes.any() else even))
    return np.where(moving, 1.0 - errors / np.where(moving, shares, 1.0), 1.0)


def updated(radii: Array, lengths: Array, score: Array, ratio: float) -> Array:
    """`ratio` is the whole step's. While that is good, one block's error is the price of the others' gain."""
    grown = np.maximum(KEEP * radii, GROW * lengths)
    kept = np.maximum(KEEP * radii, lengths)
    poor = score < POOR
    return np.where(poor, SHRINK * lengths, np.where(score >= GOOD, grown, kept))
