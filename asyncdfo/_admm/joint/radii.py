"""How each block's radius follows its own model's error in a joint step."""

import numpy as np

from asyncdfo._base.types import Array, Mask

POOR, GOOD = 0.1, 0.7


def scores(errors: Array, stakes: Array, moving: Mask, gain: float) -> Array:
    """Each block's own ratio of actual to predicted decrease.

    A block's cost may well rise in a good step, so its error is set against its share of the whole gain. Half
    of the gain is shared by `stakes`, and half evenly, lest a tiny part be blamed for a tiny error.
    """
    stakes, even = np.where(moving, stakes, 0.0), moving / moving.sum()
    shares = 0.5 * gain * (even + (stakes / stakes.sum() if stakes.any() else even))
    return np.where(moving, 1.0 - errors / np.where(moving, shares, 1.0), 1.0)


def updated(radii: Array, lengths: Array, score: Array, cut_off: Mask) -> Array:
    """`cut_off` marks the blocks that answer a bad step with a cut or a wall, and so shrink less."""
    factors = np.where(score >= GOOD, 2.0, np.where(score >= POOR, 1.0, 0.75))
    gentle = np.maximum(0.5 * radii, factors * lengths)
    return np.where((score < POOR) & ~cut_off, 0.5 * lengths, gentle)
