"""Whether the model is linear enough, across the 95% intervals, for standard errors to mean what they say."""

from collections.abc import Mapping

import numpy as np

from asyncdfo._audit.calls import Sample
from asyncdfo._base.types import Array
from asyncdfo._inference import settings
from asyncdfo._inference.posterior import Fitted, Posterior


def shift(posterior: Posterior, fitted: Fitted, sample: Sample) -> Array:
    """How far the curvature in this call moves the parameters, beyond what the slopes' error could."""
    calls = fitted.block.calls
    move = (sample.x - calls.here.x)[calls.continuous]
    remainder = calls.residuals(sample) - calls.residuals(calls.here) - fitted.jacobian.slopes @ move
    doubt = (
        np.linalg.norm(fitted.jacobian.errors @ move)
        + settings.MIN_BEND_DEVIATIONS * calls.effect_noise(calls.here)[0]
    )
    share = max(1.0 - doubt / (np.linalg.norm(remainder) + 1e-300), 0.0)
    return posterior.correction(fitted, share * remainder)


def parameter_bends(posterior: Posterior) -> Array:
    """For each parameter, the most that curvature moves an end of its interval, in standard errors.

    It takes no call. The calls that were made near those ends are scaled to them, as if the model were a
    quadratic. Where none was made, nothing is seen.
    """
    factor = posterior.estimate.factor
    stderr, found = np.linalg.norm(factor, axis=1), np.zeros(len(factor))
    for fitted in posterior.fitted:
        calls, samples, own = fitted.block.calls, fitted.block.comparable(), stderr[fitted.columns]
        moves = (np.array([each.x for each in samples]) - calls.here.x)[:, calls.continuous]
        units = np.where(own > 0, own, 1e-300)
        spread, moves = factor[fitted.columns] / units[:, None], moves / units
        whitening, sizes = np.linalg.pinv(spread), np.abs(moves).max(axis=1, initial=0.0)
        # A move that leaves an active limit is none that the errors speak of.
        is_within = np.linalg.norm(moves @ whitening.T @ spread.T - moves, axis=1) <= 0.01 * sizes
        nearest, farthest = settings.BEND_DISTANCES
        chosen = np.flatnonzero(is_within & (sizes > 0) & (sizes <= farthest))
        order = np.argsort(np.abs(np.log(sizes[chosen] / settings.INTERVAL)), kind="stable")
        for n in chosen[order[: settings.MAX_BEND_CALLS]].tolist():
            moved = shift(posterior, fitted, samples[n])
            # The data see a call in a bent valley as near, though the straight way to it leaves the valley.
            distance = np.linalg.norm(whitening @ (moves[n] - moved[fitted.columns] / units))
            if nearest <= distance <= farthest:
                at_the_end = np.abs(moved) * (settings.INTERVAL / distance) ** 2
                found = np.maximum(found, at_the_end / np.where(stderr > 0, stderr, np.inf))
    return found


def total_shift(posterior: Posterior, samples: Mapping[str, Sample]) -> Array:
    """The same as `shift`, for a point that every fitted block has run."""
    shifts = [shift(posterior, each, samples[each.block.block.name]) for each in posterior.fitted]
    return np.asarray(np.sum(shifts, axis=0))
