"""Local searches inside one block: along its continuous inputs, and from one discrete value to the next."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from asyncdfo._base.types import Array
from asyncdfo._dfo.block import BlockSearch
from asyncdfo._messages import LocalOrder, Reach, Report, Start
from asyncdfo._search.private.terrain import Proposing, Terrain, embedded

STAGES = (0.03, 3e-3, 3e-4, 1e-5)
"""The radii after each of which a descent may be given up."""
CALLS_A_STAGE = 15
"""For each input, and one more."""
RADIUS = 0.1
"""The first of a descent: a tenth of the box keeps it in its valley more often than not."""
CANDIDATES = 150
"""Points at which a model is asked, in each of three rounds that close in on its least value."""
FARTHEST = 1e12
"""In scales. An integer that has grown this far has no optimum to reach."""


def descend(
    terrain: Terrain, start: Array, radius: float, rival: float, finest: float
) -> Proposing[Array | None]:
    """Algorithm 1 on the continuous inputs. Returns where it has ended, or None if that is no known optimum.

    Below the radius `finest` it goes on only while it may yet get under the cost `rival`.
    """
    ledger, space = terrain.ledger, terrain.space
    axes, cost = terrain.moving & space.continuous, (yield from terrain.cost(start))
    if np.isinf(cost) or not axes.any():
        return None if np.isinf(cost) else start
    unit, brief = float(space.width[axes].min()), ledger.brief
    # The paper's test waits for a short step. The default's would pass far from the floor of a flat valley.
    options = replace(
        brief.options, max_evals=None, batch=1, preset="published" if brief.smooth else "default"
    )
    brief = replace(brief, lower=brief.lower[axes], upper=brief.upper[axes], options=options)
    search = BlockSearch(brief, ledger.on_slice(start, axes, space.distances(ledger.points, start) <= radius))
    yield from _obey(terrain, search, Start(start[axes], radius * unit, np.ones(axes.sum())), start)
    point, nothing, is_optimum = start, np.zeros(0), False
    for stage in (each for each in STAGES if each < radius):
        report = yield from _obey(
            terrain, search, Reach(nothing.astype(np.intp), nothing, nothing, stage * unit), start
        )
        if report is None or report.values is None:
            return None
        point, gain, cost = embedded(start, axes, report.point), cost - report.values[0], report.values[0]
        is_optimum = report.reason in ("reached", "noise")
        if cost - gain > rival and (stage <= finest or terrain.is_valley(point)):
            break
    return point if is_optimum else None


def _obey(terrain: Terrain, search: BlockSearch, order: LocalOrder, base: Array) -> Proposing[Report | None]:
    """None if it takes too many calls, or comes to a valley that is known."""
    ledger, axes, asking = terrain.ledger, terrain.moving & terrain.space.continuous, search.obey(order)
    try:
        (entry,) = next(asking)
        for _ in range(CALLS_A_STAGE * (int(axes.sum()) + 1)):
            yield from terrain.cost(point := embedded(base, axes, entry.point))
            if terrain.slopes_into_valley(point):
                break
            answer = ledger.answer(point)
            (entry,) = asking.send({entry.id: replace(answer, point=answer.point[axes], calls=1)})
    except StopIteration as end:
        report: Report = end.value
        return report
    return None


def model_step(terrain: Terrain, centre: Array, radius: float) -> Array | None:
    """The point near the centre where a model is least, among those that are not next to a sample."""
    space, random, model = terrain.space, terrain.random, terrain.model(centre)
    lengths = np.maximum(0.5 * radius, 0.8 * space.spacing(centre)) * terrain.moving
    low, high = centre - 2.5 * lengths * space.width, centre + 2.5 * lengths * space.width
    axes = terrain.moving & space.continuous
    columns, samples = np.flatnonzero(axes[~space.unordered]), space.features(terrain.ledger.points)
    apart = min(0.05 * radius, 0.5 * space.spacing(centre)[space.discrete].min(initial=np.inf))
    best, least = centre, np.inf
    for share in (1.0, 0.6, 0.3):
        points = space.scattered(best, share * lengths, CANDIDATES, random)
        if axes.any():
            steps = model.newton_steps(space.features(points[::2]), columns) * space.width[axes]
            points[::2, axes] += steps
        points = terrain.placed(space.snapped(np.where(space.unordered, points, points.clip(low, high))))
        features = space.features(points)
        values = np.where(cdist(features, samples).min(axis=1) > apart, model(features), np.inf)
        if values.min() < least:
            best, least = points[values.argmin()], values.min()
    return None if np.isinf(least) else best


def follow_model(terrain: Terrain, centre: Array, radius: float, finest: float) -> Proposing[Array]:
    """A trust-region search on all inputs at once. Returns its best point."""
    cost, setbacks = (yield from terrain.cost(centre)), 0
    while radius > finest and np.abs(centre).max() < FARTHEST:
        point = model_step(terrain, centre, radius)
        if point is not None and (new := (yield from terrain.cost(point))) < cost:
            radius = max(radius, 2.0 * float(terrain.space.distances(point, centre)))
            centre, cost, setbacks = point, new, 0
        elif point is None or (setbacks := setbacks + 1) > terrain.size // 2:
            radius, setbacks = 0.5 * radius, 0
    return centre


def climb_down(terrain: Terrain, point: Array, radius: float) -> Proposing[Array]:
    """Until no neighbouring value helps, with the continuous inputs searched anew for each."""
    space, ledger = terrain.space, terrain.ledger
    while np.abs(point).max() < FARTHEST:
        if terrain.assignment(point) not in terrain.descended:
            finest = 0.25 * space.spacing(point)[space.discrete & terrain.moving].min()
            point = yield from follow_model(terrain, point, max(radius, 5.0 * finest), finest)
        point = yield from _at_its_best(terrain, point, np.inf)
        cost, neighbours = ledger.cost(point), np.array(list(space.neighbours(point, terrain.moving)))
        for neighbour in neighbours[
            np.argsort(terrain.model(point)(space.features(neighbours)), kind="stable")
        ]:
            if ledger.cost(other := (yield from _at_its_best(terrain, neighbour, cost))) < cost:
                radius = 2.0 * float(space.distances(other, point))
                point = yield from follow_model(terrain, other, radius, 0.2 * radius)
                break
        else:
            if not terrain.is_valley(point):
                terrain.valleys.append(point)
            break
    return point


def _at_its_best(terrain: Terrain, point: Array, rival: float) -> Proposing[Array]:
    """The best point with the same discrete values."""
    ledger, key = terrain.ledger, terrain.assignment(point)
    axes, known = terrain.moving & terrain.space.continuous, terrain.descended.get(key)
    if known is None or ledger.cost(point) < ledger.cost(known):
        if np.isinf((yield from terrain.cost(point))):
            yield from terrain.cost(terrain.space.beside(point, axes))
        yield from descend(terrain, _best_alike(terrain, point), RADIUS, rival, STAGES[0])
        terrain.descended[key] = _best_alike(terrain, point) if axes.any() else point
    return terrain.descended[key]


def _best_alike(terrain: Terrain, point: Array) -> Array:
    ledger, axes = terrain.ledger, terrain.moving & terrain.space.continuous
    costs = np.where(ledger.alike(point, ~axes), ledger.costs, np.inf)
    return point if np.isinf(costs.min()) else embedded(point, axes, ledger.points[costs.argmin(), axes])
