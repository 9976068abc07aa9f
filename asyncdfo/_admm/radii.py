"""How each block's radius follows its own model's error in a joint step."""

import numpy as np

from asyncdfo._types import Array, Mask

POOR, GOOD = 0.1, 0.7
GROW, SHRINK = 2.0, 0.5
KEEP = 0.5
SHRINK_CUT = 0.75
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


def updated(radii: Array, lengths: Array, score: Array, cut_off: Mask) -> Array:
    """`cut_off` marks the blocks that answer a bad step with a cut or a wall, and so need shrink only a little."""
    grown = np.maximum(KEEP * radii, GROW * lengths)
    kept = np.maximum(KEEP * radii, lengths)
    shrunk = np.where(cut_off, np.maximum(KEEP * radii, SHRINK_CUT * lengths), SHRINK * lengths)
    return np.where(score < POOR, shrunk, np.where(score >= GOOD, grown, kept))
