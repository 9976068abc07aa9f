"""How each block's radius follows its own model's error in a joint step."""

import numpy as np

from asyncdfo._base.types import Array, Mask

POOR, GOOD = 0.1, 0.7
"""The usual shares of its predicted gain by which a step is judged."""
KEPT = 0.25
"""A radius keeps this share after any step. One that failed well inside it says little about its size."""


def scores(errors: Array, stakes: Array, moving: Mask, gain: float) -> Array:
    """Each block's own ratio of actual to predicted decrease.

    A block's cost may well rise in a good step, so its error is set against its share of the whole gain. Half
    of the gain is shared by `stakes`, and half evenly, lest a tiny part be blamed for a tiny error.
    """
    stakes, even = np.where(moving, stakes, 0.0), moving / moving.sum()
    shares = 0.5 * gain * (even + (stakes / stakes.sum() if stakes.any() else even))
    return np.where(moving, 1.0 - errors / np.where(moving, shares, 1.0), 1.0)


def updated(radii: Array, lengths: Array, score: Array, cut_off: Mask, most: float) -> Array:
    """`cut_off` marks the blocks that answer a bad step with a cut or a wall, and so shrink less."""
    # An error grows with the step, so the next may be as long as leaves it good, up to `most` times this one.
    growth = np.minimum(np.maximum((1.0 - GOOD) / (np.abs(1.0 - score) + 1e-300), 2.0), most)
    factors = np.select([score >= GOOD, score >= POOR, cut_off], [growth, 1.0, 0.75], 0.5)
    return np.asarray(np.maximum(np.where(factors > 0.5, 0.5, KEPT) * radii, factors * lengths))
