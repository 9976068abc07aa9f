"""How each block's radius follows its own model's error in a joint step."""

import numpy as np

from asyncdfo._base.ratios import GOOD, POOR
from asyncdfo._base.types import Array, Mask

KEPT = 0.25
"""A radius keeps this share after any step. One that failed well inside it says little about its size."""
AFTER_A_CUT = 0.75
"""The share of a failed step that is left to a block which has learnt a cut or a wall from it."""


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
    growth = np.clip((1.0 - GOOD) / (np.abs(1.0 - score) + 1e-300), 2.0, most)
    # A block whose small part has served keeps as much room as the longest part has taken.
    served = np.maximum(0.5 * radii, np.minimum(radii, lengths.max()))
    cases = [score >= GOOD, score >= POOR, cut_off]
    least = np.select(cases, [served, served, 0.5 * radii], KEPT * radii)
    return np.asarray(np.maximum(least, np.select(cases, [growth, 1.0, AFTER_A_CUT], 0.5) * lengths))
