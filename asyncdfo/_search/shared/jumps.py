"""Where to take the discrete variables next, several at once, by the models and the exact formulas."""

from collections.abc import Sequence

import numpy as np

from asyncdfo._admm.form import Formula
from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo._search import settings
from asyncdfo._search.interpolant import Interpolant, surrounding
from asyncdfo._search.shared.points import Evaluator, Point
from asyncdfo._search.shared.program import Program
from asyncdfo._search.space import Space, moved


class BlockModels:
    """Each block's model about one point."""

    def __init__(
        self,
        evaluator: Evaluator,
        spaces: Sequence[Space],
        samples: Sequence[tuple[Array, Array]],
        centre: Array,
    ) -> None:
        self.evaluator, self._spaces = evaluator, spaces
        self._models: list[Interpolant | Array] = []
        for block, space, (points, values) in zip(evaluator.form.layout, spaces, samples, strict=True):
            features, middle = space.features(points), space.features(own := centre[block.inputs])
            distances = np.linalg.norm(features - middle, axis=1)
            is_apart = (distances > settings.MIN_NODE_DISTANCE) | (points != own)[:, space.discrete].any(
                axis=1
            )
            is_apart[distances.argmin()] = True
            count = min((space.size + 1) * (space.size + 2), settings.MAX_NODES)
            near = np.flatnonzero(is_apart)[surrounding(features[is_apart], middle, count)]
            self._models.append(
                Interpolant(middle, features[near], values[near]) if space.size else values[0]
            )

    def of_block(self, number: int, points: Array) -> Array:
        model = self._models[number]
        if isinstance(model, Interpolant):
            return model(self._spaces[number].features(points))
        return np.tile(model, (len(points), 1))

    def values(self, at: Array) -> list[Array]:
        return [
            self.of_block(n, at[None, block.inputs])[0] for n, block in enumerate(self.evaluator.form.layout)
        ]

    def objectives_and_violations(self, points: Array) -> tuple[Array, Array]:
        layout = self.evaluator.form.layout
        return self.evaluator.objectives_and_violations(
            points, [self.of_block(n, points[:, each.inputs]) for n, each in enumerate(layout)]
        )

    def point(self, at: Array) -> Point | None:
        return self.evaluator.point(at, self.values(at))


def jump(
    models: BlockModels, space: Space, here: Point, moving: Mask, radius: float, tried: Sequence[Array]
) -> Point | None:
    """The best point that the models see within the radius, at discrete values that have not been tried.

    A mixed-integer linear program picks one option for each variable, taking their effects to add up.
    """
    best, at, reach = None, here.at, radius
    for _ in range(settings.JUMP_PASSES):
        options = {
            axis: _options(space, axis, here.at[axis], radius, at[axis], reach)
            for axis in np.flatnonzero(moving).tolist()
        }
        if (program := _program(models, space, at, options)) is None:
            break
        program.exclude(tried)
        if (answer := program.solve()) is None:
            break
        answer, before = space.snapped(answer), at
        if (point := models.point(answer)) is not None and (best is None or _is_nearer(point, best)):
            best, at = point, answer
        if np.array_equal(answer[space.discrete], before[space.discrete]):
            break
        reach *= 0.5
    return best


def _is_nearer(point: Point, other: Point) -> bool:
    return (point.violation, point.objective) < (other.violation, other.objective)


def _options(space: Space, axis: int, centre: float, radius: float, at: float, reach: float) -> Array:
    """Within `reach` of `at`, and within `radius` of the centre."""
    width = space.width[axis]
    wanted = (at + reach * width * np.append(settings.JUMP_OPTION_SHARES, -settings.JUMP_OPTION_SHARES)).clip(
        centre - radius * width, centre + radius * width
    )
    wanted = wanted.clip(space.lower[axis], space.upper[axis])
    if space.discrete[axis]:
        wanted = space.coordinates(axis, space.places(axis, wanted))
        wanted = np.append(wanted, space.nearby(axis, centre, 2 if reach == radius else 1))
    return np.unique(np.append(wanted, at))


def _program(models: BlockModels, space: Space, at: Array, options: dict[int, Array]) -> Program | None:
    form = models.evaluator.form
    if not np.isfinite(base := models.evaluator.extended(at, models.values(at))).all():
        return None
    program = Program(form, base, space.size, options, space.discrete)
    linear = form.linear + np.zeros(len(base))
    program.costs[space.size : len(base)] = linear[space.size :]
    for axis, values in options.items():
        own = linear[axis] * values + form.l1[axis] * np.abs(values) + 0.5 * form.ridge[axis] * values**2
        program.costs[program.columns[axis]] += own - own[values == at[axis]]
    for number, block in enumerate(form.layout):
        effects = {
            axis: _effects(models, number, at[block.inputs], place, options[axis], space.discrete[axis])
            for place, axis in enumerate(block.inputs.tolist())
            if axis in options
        }
        columns = np.concatenate([np.zeros(0, np.intp), *(program.columns[axis] for axis in effects)])
        changes = np.vstack([np.zeros((0, 1 + len(block.outputs))), *effects.values()])
        program.costs[columns] += changes[:, 0]
        for entry, change in zip(block.outputs, changes.T[1:], strict=True):
            _define(program, entry, columns, change / form.scale[entry])
    for formula in form.formulas:
        if (terms := _of_formula(program, formula, base, space)) is None:
            return None
        if formula.output is None:
            program.costs[terms[0]] += terms[1]
        else:
            _define(program, formula.output, terms[0], terms[1] / form.scale[formula.output])
    dearest = np.abs(program.costs).max() or 1.0
    for axis, values in options.items():
        program.costs[program.columns[axis]] += (
            settings.CONTINUOUS_MOVE_COST * dearest * space.continuous[axis] * np.abs(values - at[axis])
        )
    return program


def _define(program: Program, entry: int, columns: Indices, factors: Array) -> None:
    program.require(np.append(columns, entry), np.append(factors, -1.0), 0.0, 0.0)


def _effects(
    models: BlockModels, number: int, point: Array, place: int, options: Array, discrete: bool
) -> Array:
    """How each option of one input changes a block's values: the model itself if the input is discrete.

    For a continuous input it is the slope, plus any positive curvature of the cost, since the program may mix
    options.
    """
    coordinates = options if discrete else point[place] + 0.1 * settings.SLOPE_STEP * np.array([1.0, -1.0])
    values = models.of_block(number, np.array([point, *(moved(point, place, each) for each in coordinates)]))
    changes = values[1:] - values[0]
    if discrete:
        return np.asarray(changes)
    steps = (options - point[place]) / (0.1 * settings.SLOPE_STEP)
    effects = np.outer(steps, 0.5 * (changes[0] - changes[1]))
    effects[:, 0] += 0.5 * max(changes[:, 0].sum(), 0.0) * steps**2
    return effects


def _of_formula(
    program: Program, formula: Formula, base: Array, space: Space
) -> tuple[Indices, Array] | None:
    """Its change by columns: exact in each discrete variable, and linear in the rest."""
    point = base[formula.inputs]
    if (expansion := formula.expand(point)) is None:
        return None
    value, slopes, _ = expansion
    columns, factors = [], []
    for place, entry in enumerate(formula.inputs.tolist()):
        if entry not in program.options or not space.discrete[entry]:
            columns.append(entry)
            factors.append(slopes[place])
            continue
        for column, option in zip(program.columns[entry], program.options[entry], strict=True):
            if (there := formula.expand(moved(point, place, option))) is None:
                program.require(np.array([column]), np.ones(1), 0.0, 0.0)
            else:
                columns.append(column)
                factors.append(there[0] - value)
    return np.array(columns, np.intp), np.array(factors)
