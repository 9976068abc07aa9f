"""The points that a block offers to idle workers beside an order. All are in the scales of its ledger."""

import numpy as np

from asyncdfo._admm.settings import DEFAULT_TOLERANCE
from asyncdfo._base.types import Array
from asyncdfo._dfo.models.fit import Design, Errors, Fit
from asyncdfo._dfo.models.surrogate import Surrogate
from asyncdfo._dfo.sample_set import Sample, SampleSet
from asyncdfo._dfo.search import Search
from asyncdfo._dfo.smooth import SmoothSearch
from asyncdfo._dfo.steps.quadratic import length
from asyncdfo._ledger import Ledger
from asyncdfo._messages import Offer, Order, Start, TryStep, Urgency
from asyncdfo._pacing import settings


def offers_for(order: Order, ledger: Ledger, search: Search | None) -> list[Offer]:
    if isinstance(order, Start) and ledger.brief.smooth and not ledger.entries:
        return _at_the_start(order, ledger)
    if isinstance(order, TryStep) and isinstance(search, SmoothSearch):
        points = _beside_trial(search, order)
        return [Offer(search.samples.for_ledger(point), Urgency.SPARE) for point in points]
    return []


def _at_the_start(order: Start, ledger: Ledger) -> list[Offer]:
    """The first samples need not wait for the start's value. Those on the other sides show curvature."""
    samples, size = SampleSet(ledger, 1), len(order.point)
    samples.begin(order.point, order.stretch)
    centre = Sample(samples.for_ledger(order.point) / order.stretch, np.zeros(1), {})
    points = SmoothSearch(samples, centre, order.radius).axis_points(2 * size) if size else []
    return [
        Offer(samples.for_ledger(point), Urgency.SOON if place < size else Urgency.SPARE)
        for place, point in enumerate(points)
    ]


def _beside_trial(search: SmoothSearch, order: TryStep) -> list[Array]:
    """n points that give the gradient there, then others in random directions, which show curvature."""
    surrogate, trial, brief = search.models.surrogate, order.point, search.brief
    step, size = trial - search.centre.point, len(trial)
    if surrogate is None or not surrogate.estimates or not step.any():
        return []
    weights, lower, upper = np.append(1.0, order.weights), search.samples.lower, search.samples.upper
    shape = _ellipsoid(np.tensordot(weights, surrogate.model.hessian, 1), step)
    shape *= np.where((trial <= lower) | (trial >= upper), settings.AT_BOUND_SHARE, 1.0)[:, None]
    random = np.random.default_rng([brief.options.seed, brief.number, len(search.samples.ledger.entries)])
    ways = random.normal(size=(settings.SPARE_POINTS_PER_INPUT * (size + 1), size))
    ways *= random.uniform(0.7, 1.4, (len(ways), 1)) / np.linalg.norm(ways, axis=1, keepdims=True)
    ways[:size] = _least_known(surrogate, weights, search.samples.points - trial, shape) * np.sign(
        ways[:size, :1]
    )
    ways = max(settings.SPARE_DISTANCE * length(step), search.floor) * ways @ shape.T
    difference = (brief.options.tolerance or DEFAULT_TOLERANCE) * settings.DIFFERENCE_SHARES[
        brief.misfit is not None
    ]
    if length(step) <= settings.MAX_LAST_STEP and search.floor <= difference:
        # This may be the answer, where the audit needs a difference along each input.
        ways[:size] = difference * np.eye(size)
    # Of the two sides, the bounds leave one at least half of its reach.
    one, other = np.clip(trial + ways, lower, upper), np.clip(trial - ways, lower, upper)
    is_cut = np.linalg.norm(one - trial, axis=1) < 0.9 * np.linalg.norm(other - trial, axis=1)
    return list(np.where(is_cut[:, None], other, one))


def _ellipsoid(hessian: Array, step: Array) -> Array:
    """The axes of one that is long where the curvature is low, and has a radius of 1 along the step."""
    if not (np.isfinite(hessian).all() and hessian.any()):
        return np.eye(len(step))
    curvatures, axes = np.linalg.eigh(hessian / np.abs(hessian).max())
    roots = np.sqrt(np.abs(curvatures) / np.abs(curvatures).max() + settings.MIN_CURVATURE_SHARE)
    return np.asarray(axes / roots * length(roots * (step @ axes)) / length(step))


def _least_known(surrogate: Surrogate, weights: Array, offsets: Array, shape: Array) -> Array:
    """Orthogonal directions in the ellipsoid, by falling variance of the gradient about which `offsets` lie.

    They are independent under the model's Gaussian process. So whichever calls arrive in time, none repeats
    what another teaches, and one factorisation serves for all. The value that is most curved decides.
    """
    curvatures = np.abs(weights) * np.abs(surrogate.model.hessian).max(axis=(1, 2))
    guide = surrogate.estimates[min(int(curvatures.argmax()), len(surrogate.estimates) - 1)].fit
    offsets, noise = offsets[offsets.any(axis=1)], guide.errors.centre
    errors = Errors(np.full(len(offsets), noise), noise, np.zeros(len(offsets)))
    covariance = shape.T @ Fit(Design.of(offsets), guide.prior, errors).gradient_covariance() @ shape
    return np.linalg.eigh(covariance)[1].T[::-1] if np.isfinite(covariance).all() else np.eye(len(shape))
