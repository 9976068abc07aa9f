"""How each block's radius follows its own model's error in a joint step."""

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._base.ratios import GOOD_RATIO, POOR_RATIO
from asyncdfo._base.types import Array, Mask


def scores(errors: Array, curvature_terms: Array, moving: Mask, decrease: float) -> Array:
    """Each block's own ratio of actual to predicted decrease: 1 − error / share.

    A block's cost may well rise in a good step, so its error is set against its share of the whole predicted
    decrease. Half of that is shared in proportion to `curvature_terms`, and half evenly, so that a block with
    a tiny part is not blamed for a tiny error.
    """
    curvature_terms, even = np.where(moving, curvature_terms, 0.0), moving / moving.sum()
    shares = (
        0.5 * decrease * (even + (curvature_terms / curvature_terms.sum() if curvature_terms.any() else even))
    )
    return np.where(moving, 1.0 - errors / np.where(moving, shares, 1.0), 1.0)


def updated(radii: Array, lengths: Array, score: Array, cut_off: Mask, most: float) -> Array:
    """The next radii, from each block's step length and ratio.

    A good ratio gives 2 to `most` times the length, a fair one the length, and a poor one half of it.
    `cut_off` marks the blocks that learn a cut or a wall from a poor step, and so shrink less.
    """
    # An error grows with the step, so the next may be as long as leaves it good, up to `most` times this one.
    growth = np.clip((1.0 - GOOD_RATIO) / (np.abs(1.0 - score) + 1e-300), 2.0, most)
    # A block whose small part has served keeps as much room as the longest part has taken.
    kept = np.maximum(0.5 * radii, np.minimum(radii, lengths.max()))
    cases = [score >= GOOD_RATIO, score >= POOR_RATIO, cut_off]
    least = np.select(cases, [kept, kept, 0.5 * radii], settings.MIN_RADIUS_SHRINK * radii)
    return np.asarray(
        np.maximum(least, np.select(cases, [growth, 1.0, settings.RADIUS_SHRINK_AFTER_CUT], 0.5) * lengths)
    )
