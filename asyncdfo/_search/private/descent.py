"""Local searches inside one block: along its continuous inputs, and from one discrete value to the next."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._base.types import Array
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._messages import LocalOrder, Report, SolveSubproblem, Start
from asyncdfo._search import settings
from asyncdfo._search.private.subspace import Proposing, Subspace, embedded


def descend(
    subspace: Subspace, start: Array, radius: float, best_cost: float, finest: float
) -> Proposing[Array | None]:
    """Algorithm 1 on the continuous inputs. Returns the local optimum, or None if it has found no new one.

    Below the radius `finest`, it goes on only while it may still get under `best_cost`.
    """
    ledger, space = subspace.ledger, subspace.space
    axes, cost = subspace.moving & space.continuous, (yield from subspace.cost(start))
    if np.isinf(cost) or not axes.any():
        return None if np.isinf(cost) else start
    unit, brief = float(space.width[axes].min()), ledger.brief
    # The paper's test waits for a short step. The default's would pass far from the floor of a flat valley.
    options = replace(brief.options, max_evals=None, accuracy=None, target_misfit=None, batch=1)
    options = replace(options, preset="published" if brief.smooth else "default")
    brief = replace(brief, lower=brief.lower[axes], upper=brief.upper[axes], options=options)
    search = BlockSearch(brief, ledger.on_slice(start, axes, space.distances(ledger.points, start) <= radius))
    yield from _obey(subspace, search, Start(start[axes], radius * unit, np.ones(axes.sum())), start)
    point, nothing, is_optimum = start, np.zeros(0), False
    for stage in (each for each in settings.DESCENT_STAGE_RADII if each < radius):
        report = yield from _obey(
            subspace, search, SolveSubproblem(nothing.astype(np.intp), nothing, nothing, stage * unit), start
        )
        if report is None or report.values is None:
            return None
        point, gain, cost = embedded(start, axes, report.point), cost - report.values[0], report.values[0]
        is_optimum = report.reason in ("reached", "noise")
        if cost - gain > best_cost and (stage <= finest or subspace.is_known_optimum(point)):
            break
    return point if is_optimum else None


def _obey(
    subspace: Subspace, search: BlockSearch, order: LocalOrder, base: Array
) -> Proposing[Report | None]:
    """Carry out one order, a point at a time. None if it takes too many calls, or nears a known optimum."""
    ledger, axes, asking = subspace.ledger, subspace.moving & subspace.space.continuous, search.obey(order)
    try:
        (entry,) = next(asking)
        for _ in range(settings.STAGE_CALLS_PER_INPUT * (int(axes.sum()) + 1)):
            yield from subspace.cost(point := embedded(base, axes, entry.point))
            if subspace.nears_known_optimum(point):
                break
            answer = ledger.answer(point)
            (entry,) = asking.send({entry.id: replace(answer, point=answer.point[axes], calls=1)})
    except StopIteration as end:
        report: Report = end.value
        return report
    return None


def model_step(subspace: Subspace, centre: Array, radius: float) -> Array | None:
    """The point near the centre where a model is least, among those that are not next to a sample."""
    space, random, model = subspace.space, subspace.random, subspace.model(centre)
    lengths = np.maximum(0.5 * radius, 0.8 * space.spacing(centre)) * subspace.moving
    low, high = centre - 2.5 * lengths * space.width, centre + 2.5 * lengths * space.width
    axes = subspace.moving & space.continuous
    columns, samples = np.flatnonzero(axes[~space.unordered]), space.features(subspace.ledger.points)
    apart = min(0.05 * radius, 0.5 * space.spacing(centre)[space.discrete].min(initial=np.inf))
    best, least = centre, np.inf
    for share in (1.0, 0.6, 0.3):
        points = space.scattered(best, share * lengths, settings.MODEL_STEP_CANDIDATES, random)
        if axes.any():
            steps = model.newton_steps(space.features(points[::2]), columns) * space.width[axes]
            points[::2, axes] += steps
        points = subspace.placed(space.snapped(np.where(space.unordered, points, points.clip(low, high))))
        features = space.features(points)
        values = np.where(cdist(features, samples).min(axis=1) > apart, model(features), np.inf)
        if values.min() < least:
            best, least = points[values.argmin()], values.min()
    return None if np.isinf(least) else best


def follow_model(subspace: Subspace, centre: Array, radius: float, finest: float) -> Proposing[Array]:
    """A trust-region search on all inputs at once. Returns its best point."""
    cost, failed_steps = (yield from subspace.cost(centre)), 0
    while radius > finest and np.abs(centre).max() < settings.UNBOUNDED_DISTANCE:
        point = model_step(subspace, centre, radius)
        if point is not None and (new := (yield from subspace.cost(point))) < cost:
            radius = max(radius, 2.0 * float(subspace.space.distances(point, centre)))
            centre, cost, failed_steps = point, new, 0
        elif point is None or (failed_steps := failed_steps + 1) > subspace.size // 2:
            radius, failed_steps = 0.5 * radius, 0
    return centre


def descend_discrete(subspace: Subspace, point: Array, radius: float) -> Proposing[Array]:
    """Move until no neighbouring value helps, with the continuous inputs searched anew for each."""
    space, ledger = subspace.space, subspace.ledger
    while np.abs(point).max() < settings.UNBOUNDED_DISTANCE:
        if subspace.assignment(point) not in subspace.descended:
            finest = 0.25 * space.spacing(point)[space.discrete & subspace.moving].min()
            point = yield from follow_model(subspace, point, max(radius, 5.0 * finest), finest)
        point = yield from _best_for_discrete_values(subspace, point, np.inf)
        cost, neighbours = ledger.cost(point), np.array(list(space.neighbours(point, subspace.moving)))
        for neighbour in neighbours[
            np.argsort(subspace.model(point)(space.features(neighbours)), kind="stable")
        ]:
            if ledger.cost(other := (yield from _best_for_discrete_values(subspace, neighbour, cost))) < cost:
                radius = 2.0 * float(space.distances(other, point))
                point = yield from follow_model(subspace, other, radius, 0.2 * radius)
                break
        else:
            subspace.note_optimum(point)
            break
    return point


def _best_for_discrete_values(subspace: Subspace, point: Array, best_cost: float) -> Proposing[Array]:
    """The best point with the same discrete values."""
    ledger, key = subspace.ledger, subspace.assignment(point)
    axes, known = subspace.moving & subspace.space.continuous, subspace.descended.get(key)
    if known is None or ledger.cost(point) < ledger.cost(known):
        if np.isinf((yield from subspace.cost(point))):
            yield from subspace.cost(subspace.space.beside(point, axes))
        yield from descend(
            subspace,
            _best_alike(subspace, point),
            settings.DESCENT_RADIUS,
            best_cost,
            settings.DESCENT_STAGE_RADII[0],
        )
        subspace.descended[key] = _best_alike(subspace, point) if axes.any() else point
    return subspace.descended[key]


def _best_alike(subspace: Subspace, point: Array) -> Array:
    ledger, axes = subspace.ledger, subspace.moving & subspace.space.continuous
    costs = np.where(ledger.alike(point, ~axes), ledger.costs, np.inf)
    return point if np.isinf(costs.min()) else embedded(point, axes, ledger.points[costs.argmin(), axes])
