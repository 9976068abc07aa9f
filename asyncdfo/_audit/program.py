"""The problem near the answer, as a quadratic program in the measured slopes and curvatures.

Its unknowns are x̄: the variables over their lengths, the outputs, and the formulas' entries. A link is a row
that ties an output or a formula to its inputs. Where the answer misses limits, the objective is instead one
more unknown θ: the share of every miss that is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from asyncdfo._admm.form import Form, entry_leeways
from asyncdfo._admm.qp import convex
from asyncdfo._admm.qp.program import Pieces, Program, joined, walls_of_pieces
from asyncdfo._admm.qp.symmetric import Pattern
from asyncdfo._audit import settings
from asyncdfo._audit.calls import BlockCalls, Sample
from asyncdfo._audit.regression import Derivatives
from asyncdfo._base.types import Array, Indices
from asyncdfo._statement.compile import Compiled


@dataclass(frozen=True)
class Step:
    point: Array
    """Of x̄."""
    slope_gain: float
    """What the objective gains to first order."""
    gain: float
    """The same, less the curvature's part."""
    prices: Array
    """Of the rows, then of the links."""
    length: float
    """The longest move of a variable."""


@dataclass(frozen=True)
class StepShape:
    """How a step departs from the program's best."""

    push: Array | None = None
    """Is taken off the gradient."""
    softness: float = 1.0
    """Divides the curvature."""
    reach: float = 1.0
    """The longest move of a variable."""
    link_errors: Array | float = 0.0
    """What an earlier try has shown the links to miss."""


@dataclass(frozen=True)
class _Part:
    """A block or a formula: its values are its cost, then the entries of x̄ that it gives."""

    inputs: Indices
    outputs: Indices
    derivatives: Derivatives
    is_exact: bool


class LocalProblem:
    def __init__(
        self,
        linear: Compiled,
        x: Array,
        lengths: Array,
        blocks: Sequence[BlockCalls],
        found: Sequence[Derivatives],
    ) -> None:
        """`linear` has no log scale and no discrete variable."""
        self._blocks, self._x, self.count = blocks, x, linear.free.size
        statement = linear.stretched(lengths[linear.free] / linear.form.scale)
        base = x[linear.free] / statement.form.scale
        if statement.has_formulas or any(block.block.brief.outputs for block in blocks):
            scales = [_output_scales(block, each) for block, each in zip(blocks, found, strict=True)]
            statement = statement.with_outputs([block.here.outputs for block in blocks], scales, base)
        self.statement, self.stated = statement, statement.form
        self.base = self._completed(base[None], [block.here.values[None] for block in blocks])[0][0]
        self.objective = float(self.evaluate(base[None], [block.here.values[None] for block in blocks])[1][0])
        self.update(found)
        self._unavoidable, self._first_leeways = (
            abs(self.stated.matrix) @ each for each in self._entry_leeways()
        )
        """By row: what noise and rounding can account for, and how far it may be missed."""
        self.allow_misses()

    def allow_misses(self) -> None:
        """Judge the limits by their whole leeways."""
        self._judge_limits(self._first_leeways)

    def _judge_limits(self, leeways: Array) -> None:
        self.leeways = leeways
        self._corrections: list[tuple[Array, float]] = []
        rows = self.stated.matrix @ self.base
        self._excess = excess = np.maximum(self.stated.low - rows, rows - self.stated.high)
        self.misses = np.where(excess > self.leeways, excess, 0.0)
        self.is_feasible = not self.misses.any()
        self.prices = np.zeros(len(rows) + self._links.shape[0])
        """Those that weigh the curvatures."""

    def update(self, found: Sequence[Derivatives]) -> None:
        form, self.derivatives = self.stated, found
        self._parts = [
            _Part(b.inputs, b.outputs, each, False) for b, each in zip(form.layout, found, strict=True)
        ]
        for formula in form.formulas:
            size, outputs = (
                formula.inputs.size,
                np.array([formula.output] if formula.output is not None else [], np.intp),
            )
            gradients, hessians = np.zeros((1 + outputs.size, size)), np.zeros((1 + outputs.size, size, size))
            if expansion := formula.expand(self.base[formula.inputs]):
                _, gradients[-1], hessians[-1] = expansion
            exact = Derivatives(gradients, hessians, 0.0 * hessians, np.zeros(len(gradients)))
            self._parts.append(_Part(formula.inputs, outputs, exact, True))
        rows, columns, entries, row = [np.zeros(0)], [np.zeros(0)], [np.zeros(0)], 0
        for part in self._parts:
            for output, slopes in zip(part.outputs, part.derivatives.gradients[1:], strict=True):
                rows.append(np.full(slopes.size + 1, row))
                columns.append(np.append(part.inputs, output))
                entries.append(np.append(-slopes / form.scale[output], 1.0))
                row += 1
        places = np.concatenate(rows).astype(np.intp), np.concatenate(columns).astype(np.intp)
        self._links = sparse.csr_array((np.concatenate(entries), places), shape=(row, self.base.size))

    def _entry_leeways(self) -> tuple[Array, Array]:
        """How far each entry may be off: by its noise alone, and by 1e-6 of its change, but never visibly."""
        form, options = self.stated, self.statement.options
        tolerance = max(settings.FEASIBILITY_TOLERANCE, options.tolerance or 0.0)
        unseen = form.shares_of_rows()
        noisy, own, moves = np.zeros((3, self.base.size))
        for block, layout in zip(self._blocks, form.layout, strict=False):
            rounding = block.rounding[block.continuous] / form.scale[layout.inputs]
            moves[layout.inputs] = np.maximum(moves[layout.inputs], rounding)
        for part in self._parts:
            scale, sizes = form.scale[part.outputs], np.abs(self.base[part.outputs])
            noise = settings.OUTPUT_NOISE_DEVIATIONS * part.derivatives.noise[1:]
            noise = (noise + 2.0 * np.abs(part.derivatives.gradients[1:]) @ moves[part.inputs]) / scale
            slopes = np.linalg.norm(part.derivatives.gradients[1:], axis=1)
            visible = np.minimum(
                np.maximum(sizes, np.maximum(1e-5 * slopes, unseen[part.outputs]) / scale), 1.0
            )
            noisy[part.outputs] = noise + 1e-14 * sizes
            own[part.outputs] = np.maximum(noisy[part.outputs], tolerance * visible)
        of_formulas = [part.derivatives.gradients[-1] for part in self._parts if part.is_exact]
        noisy, own = (entry_leeways(form, self.count, each, of_formulas) for each in (noisy, own))
        noisy[: self.count] = (2.0 * moves + 1e-14 * np.abs(self.base))[: self.count]
        visible = np.minimum(np.maximum(np.abs(self.base), 1.0 / form.scale), 1.0)
        own[: self.count] = (noisy + 1e-9 * np.abs(self.base) + tolerance * visible)[: self.count]
        return noisy, own

    def refuse_dear_misses(self, most: float) -> bool:
        """A miss within its leeway still counts if the objective gains more than this by it. True if so."""
        prices = np.abs(self.prices[: self.leeways.size])
        if not (is_dear := self.is_feasible & (prices * (self._excess - self._unavoidable) > most)).any():
            return False
        self._judge_limits(
            np.where(is_dear, self._unavoidable + 0.1 * most / (prices + 1e-300), self.leeways)
        )
        return True

    # --- True values ---

    def _completed(self, points: Array, values: Sequence[Array]) -> tuple[Array, Array]:
        form = self.stated
        points = np.hstack([points[:, : self.count], np.tile(form.start[self.count :], (len(points), 1))])
        for layout, own in zip(form.layout, values, strict=True):
            points[:, layout.outputs] = own[:, 1:] / form.scale[layout.outputs]
        return self.statement.all_completed(points)

    def evaluate(self, points: Array, values: Sequence[Array]) -> tuple[Array, Array]:
        """For each row of variables and of the blocks' values: the true x̄, and the objective or infinity."""
        points, objectives = self._completed(points, values)
        objectives = objectives + sum(own[:, 0] for own in values)
        objectives += [convex.regularizer(self.stated, point) for point in points]
        return points, np.where(np.isfinite(objectives) & np.isfinite(points).all(axis=1), objectives, np.inf)

    def x(self, point: Array) -> Array:
        """All variables in the user's units. Those that have not moved are exactly the answer's."""
        x, free = self._x.copy(), self.statement.free
        moved = point[: self.count] != self.base[: self.count]
        x[free[moved]] = self.statement.x(point)[free[moved]]
        return x

    def excess(self, points: Array, left: float = 0.0) -> Array:
        """For each true x̄, its worst miss beyond the leeways and this share of the answer's misses."""
        rows = (self.stated.matrix @ points.T).T
        excess = (
            np.maximum(self.stated.low - rows, rows - self.stated.high) - self.leeways - left * self.misses
        )
        return np.asarray(excess.max(axis=1, initial=0.0))

    def cost_of_misses(self, points: Array) -> Array:
        """For each true x̄, the price of what it misses the limits by beyond what the answer does."""
        rows = (self.stated.matrix @ points.T).T
        excess = np.maximum(self.stated.low - rows, rows - self.stated.high) - np.maximum(self._excess, 0.0)
        return np.asarray(np.maximum(excess, 0.0) @ np.abs(self.prices[: self.leeways.size]))

    def gain_by_rounding(self, x: Array, samples: Sequence[Sample]) -> float:
        """What a try at x has gained only because a deck has not followed the other blocks all the way."""
        gain = 0.0
        for block, sample, part in zip(self._blocks, samples, self._parts, strict=False):
            lag = (x[block.entries] - sample.x) - (self._x[block.entries] - block.here.x)
            lag = (lag * (block.rounding > 0))[block.continuous] / self.stated.scale[part.inputs]
            gain += float(part.derivatives.gradients[0] @ lag)
        return max(gain, 0.0)

    def true_gain(self, step: Step, point: Array, objective: float) -> float:
        """What a try has gained, with the price of each row's departure from the program's prediction."""
        departures = self.stated.matrix @ (point - step.point[: point.size])
        gain = self.objective - objective if self.is_feasible else step.slope_gain
        return (
            float(gain + step.prices[: departures.size] @ departures) if np.isfinite(objective) else -np.inf
        )

    # --- The program ---

    def weights(self) -> list[Array]:
        """For each block and formula, the weight of each of its values in the Lagrangian."""
        prices, found = self.prices[len(self.stated.low) :], []
        for part in self._parts:
            own, prices = prices[: part.outputs.size], prices[part.outputs.size :]
            found.append(np.append(float(self.is_feasible), own / self.stated.scale[part.outputs]))
        return found

    def weighted(self, slopes: Sequence[Array]) -> Array:
        """What these slopes of each block's values add up to in the Lagrangian's gradient."""
        total = np.zeros(self.base.size)
        for weights, part, own in zip(self.weights(), self._parts, slopes, strict=False):
            total[part.inputs] += weights @ own
        return total

    def _hessians(self) -> list[Array]:
        return [
            np.tensordot(w, part.derivatives.hessians, 1)
            for w, part in zip(self.weights(), self._parts, strict=True)
        ]

    def noise(self) -> float:
        """The standard deviation of the Lagrangian."""
        pairs = zip(self.weights(), self._parts, strict=True)
        return float(np.linalg.norm(np.concatenate([w * part.derivatives.noise for w, part in pairs])))

    def largest_slope(self) -> float:
        slopes = [self.stated.smooth_slope(self.base), *(each.gradients[0] for each in self.derivatives)]
        return max(float(np.abs(each).max(initial=0.0)) for each in slopes)

    def kink_slope(self) -> float:
        cuts = [part.derivatives.cuts for part in self._parts]
        return sum(float(np.abs(each[:, 1:]).max()) for each in cuts if each is not None) * self.is_feasible

    def slope_sizes(self) -> Array:
        """For each entry, what the Lagrangian's slope would be if no value's part cancelled another's."""
        sizes = np.zeros(self.base.size)
        for weights, part in zip(self.weights(), self._parts, strict=True):
            sizes[part.inputs] += np.abs(weights) @ np.abs(part.derivatives.gradients)
        return sizes

    def curvatures(self) -> Array:
        """The size of the Lagrangian's second derivative along each entry."""
        diagonal = self.stated.ridge * self.is_feasible
        for part, hessian in zip(self._parts, self._hessians(), strict=True):
            if part.derivatives.known_hessian is not None and self.is_feasible:
                hessian = hessian + part.derivatives.known_hessian
            diagonal[part.inputs] += np.abs(hessian.diagonal())
        return diagonal

    def curvature(self) -> float:
        """Their median, zeros aside. On a saddle that has none, the largest mixed one."""
        if (diagonal := self.curvatures()).any():
            return float(np.median(diagonal[diagonal > 0]))
        return max(float(np.abs(hessian).max(initial=0.0)) for hessian in self._hessians())

    def slope_errors(self, random: np.random.Generator) -> Array:
        """A random draw of the error in the Lagrangian's gradient."""
        errors = np.zeros(self.base.size)
        for weights, part in zip(self.weights(), self._parts, strict=True):
            if part.inputs.size and not part.is_exact:
                variances, axes = np.linalg.eigh(np.tensordot(weights**2, part.derivatives.covariances, 1))
                errors[part.inputs] += axes @ (
                    np.sqrt(np.abs(variances)) * random.standard_normal(variances.size)
                )
        return errors

    def inward(self, random: np.random.Generator) -> Array:
        """A random direction that leaves every bound that the answer is on."""
        form, way = self.stated, np.zeros(self.base.size)
        way[: self.count] = random.uniform(0.5, 1.0, self.count) * random.choice([-1.0, 1.0], self.count)
        return np.where(
            self.base <= form.lower, np.abs(way), np.where(self.base >= form.upper, -np.abs(way), way)
        )

    def _form(self, link_errors: Array, reach: float) -> Form:
        """With the links, θ, and a box. The rows are eased so that the answer meets them."""
        form, size, feasible = self.stated, self.base.size, float(self.is_feasible)
        rows, ties = form.matrix @ self.base, self._links @ self.base + link_errors
        # A row with a miss m is held within θ·m of the side that it misses.
        towards = self.misses * np.where(rows > form.high, -1.0, 1.0)
        eased, equal = rows + towards, form.low == form.high
        low, high = np.minimum(form.low, eased), np.maximum(form.high, eased)
        low, high = np.where(equal, eased, low), np.where(equal, eased, high)
        low, high = np.where(towards < 0, -np.inf, low), np.where(towards > 0, np.inf, high)
        # A side that is out of reach would only spoil the program's scaling.
        far = settings.MAX_ROW_DISTANCE
        low, high = (
            np.where(np.isfinite(side), side.clip(eased - far, eased + far), side) for side in (low, high)
        )
        stacked, by_theta = sparse.vstack([form.matrix, self._links]), np.append(towards, 0.0 * ties)
        box = np.append(np.full(self.count, reach), np.full(size - self.count, np.inf))
        return replace(
            form,
            scale=np.append(form.scale, 1.0),
            lower=np.append(np.maximum(form.lower, self.base - box), 0.0 if not feasible else 1.0),
            upper=np.append(np.minimum(form.upper, self.base + box), 2.0),
            matrix=sparse.csr_array(sparse.hstack([stacked, sparse.csr_array(by_theta[:, None])])),
            low=np.append(low, ties),
            high=np.append(high, ties),
            l1=np.append(feasible * form.l1, 0.0),
            ridge=np.append(feasible * form.ridge, 0.0),
            linear=np.append(feasible * form.linear + np.zeros(size), 1.0 - feasible),
            ridge_centre=np.append(form.ridge_centre + np.zeros(size), 0.0),
            terms=form.terms if feasible else (),
            constant=0.0,
        )

    def _pieces(self, form: Form, base: Array) -> Pieces | None:
        walls = (
            walls_of_pieces(form, base, part.inputs, part.outputs, cuts)
            for part in self._parts
            if (cuts := part.derivatives.output_cuts) is not None and self.is_feasible
        )
        return joined([self._cuts_of_costs(), *walls])

    def _cuts_of_costs(self) -> Pieces | None:
        cuts = [(part.inputs, rows) for part in self._parts if (rows := part.derivatives.cuts) is not None]
        if not (cuts and self.is_feasible):
            return None
        widths = [inputs.size for inputs, rows in cuts for _ in rows]
        slopes = np.concatenate([rows[:, 1:].ravel() for _, rows in cuts])
        columns = np.concatenate([np.tile(inputs, len(rows)) for inputs, rows in cuts])
        matrix = sparse.csr_array(
            (slopes, columns, np.cumsum([0, *widths])), (len(widths), self.base.size + 1)
        )
        sets = np.repeat(np.arange(len(cuts)), [len(rows) for _, rows in cuts])
        return Pieces(matrix, np.concatenate([rows[:, 0] for _, rows in cuts]), sets)

    def _convex_hessian(self, floor: float) -> tuple[Pattern, Array]:
        """No direction of a block is flatter than `floor`, unless its slopes alone give its curvature."""
        size, entries, rows, columns = self.base.size + 1, [], [], []
        for part, hessian in zip(self._parts, self._hessians(), strict=True):
            least, found = 0.0 if part.is_exact else floor, part.derivatives
            if found.known_hessian is not None and self.is_feasible:
                hessian, least = found.known_hessian, 0.0
            elif found.cuts is not None and self.is_feasible:
                least = max(floor, 0.1 * float(np.abs(found.cuts[:, 1:]).max()))
            curvatures, axes = np.linalg.eigh(hessian)
            hessian = (axes * np.maximum(curvatures, least)) @ axes.T
            for move, curvature in self._corrections:
                own = move[part.inputs]
                hessian = hessian + curvature * np.outer(own, own) / (own @ own + 1e-300)
            entries.append(hessian.ravel())
            rows.append(np.repeat(part.inputs, part.inputs.size))
            columns.append(np.tile(part.inputs, part.inputs.size))
        pattern = Pattern(size, np.concatenate(rows), np.concatenate(columns))
        return pattern, pattern.assemble(np.concatenate(entries))

    def concave_slope(self, move: Array) -> Array:
        """The downhill slope after this move that comes from negative curvature, which the program drops."""
        slope = np.zeros(self.base.size)
        for part, hessian in zip(self._parts, self._hessians(), strict=True):
            if part.derivatives.known_hessian is None:
                curvatures, axes = np.linalg.eigh(hessian)
                slope[part.inputs] -= (axes * curvatures.clip(max=0.0)) @ (move[part.inputs] @ axes)
        return slope

    def solve(self, floor: float, least: float, shape: StepShape) -> Step | None:
        """The best step, if every variable has a curvature of `least` or more. None if the solver fails."""
        push, softness, reach = shape.push, shape.softness, shape.reach
        form = self._form(shape.link_errors + np.zeros(self._links.shape[0]), reach)
        base = np.append(self.base, 1.0)
        pattern, hessian = self._convex_hessian(floor)
        diagonal = hessian[pattern.diagonal]
        regular = np.where(np.arange(base.size) < self.count, least, 1e-9 * least) + 1e-13 * diagonal
        hessian = pattern.plus_diagonal(hessian, regular + form.ridge) / softness
        gradient = np.zeros(base.size)
        for part in self._parts if self.is_feasible else ():
            gradient[part.inputs] += part.derivatives.gradients[0]
        gradient[:-1] -= 0.0 if push is None else push
        pieces, smooth = self._pieces(form, base), gradient + form.smooth_slope(base)
        if not (
            np.isfinite(hessian).all() and np.isfinite(smooth).all() and (solve := pattern.factor(hessian))
        ):
            return None
        # However short the reach, θ may fall by 1. That bound must not seem too far off to matter.
        unit = 0.01 * max(reach, settings.MIN_TRY_DISTANCE * (not self.is_feasible))
        program = Program(form, pattern, hessian, solve, base, smooth, unit, pieces=pieces)
        corrects = bool(np.any(shape.link_errors))
        program = replace(
            program, restore=corrects, enough=settings.MAX_QP_RESIDUAL, curvature=max(floor, least)
        )
        if (solution := convex.minimize(program)) is None:
            return None
        move = solution.point - base
        rise = gradient @ move + _regularizer_change(form, base, solution.point)
        if (pieces := self._cuts_of_costs()) is not None:
            heights = np.full(pieces.sets.max() + 1, -np.inf)
            np.maximum.at(heights, pieces.sets, pieces.offset + pieces.matrix @ move)
            rise += heights.sum()
        bend = softness * _bend(pattern, hessian, move) - 0.5 * form.ridge @ move**2
        length = float(np.abs(move[: self.count]).max(initial=0.0))
        return Step(solution.point, -float(rise), -float(rise + bend), solution.prices, length)

    def link_errors(self, point: Array) -> Array:
        """How far a true x̄ is from what the links predict."""
        return np.asarray(self._links @ (point - self.base))

    def set_prices(self, prices: Array) -> None:
        self.prices = prices

    def leeway_cost(self, most: float) -> float:
        """What the objective can gain by missing limits: within their noise, and up to `most` beyond it."""
        prices, form = np.abs(self.prices[: self.leeways.size]), self.stated
        on_outputs = abs(form.matrix) @ (np.arange(self.base.size) >= self.count) > 0
        return float(prices @ self._unavoidable + min(prices @ (self.leeways * on_outputs), most))

    def add_curvature(self, step: Step, gain: float, floor: float) -> None:
        """Make the program's curvature along a step what its try has shown, if that is more."""
        move = step.point - np.append(self.base, 1.0)
        modelled = _bend(*self._convex_hessian(floor), move)
        if (lacking := min(step.slope_gain - gain, settings.MAX_CURVATURE_GROWTH * modelled) - modelled) > 0:
            squares = sum(float(move[p.inputs] @ move[p.inputs]) for p in self._parts)
            self._corrections.append((move, 2.0 * lacking / squares))


def _bend(pattern: Pattern, hessian: Array, move: Array) -> float:
    """½ move·hessian·move."""
    halves = np.where(pattern.rows == pattern.columns, 0.5, 1.0)
    return float((halves * hessian) @ (move[pattern.rows] * move[pattern.columns]))


def _regularizer_change(form: Form, base: Array, point: Array) -> float:
    """Written so that large terms cancel first."""
    move = point - base
    change = form.smooth_slope(0.5 * (point + base)) @ move + form.l1 @ (np.abs(point) - np.abs(base))
    terms = replace(form, l1=0.0 * move, ridge=0.0 * move, linear=0.0)
    return float(change + convex.regularizer(terms, point) - convex.regularizer(terms, base))


def _output_scales(block: BlockCalls, found: Derivatives) -> Array:
    slopes = np.linalg.norm(found.gradients[1:], axis=1)
    bends = 0.25 * np.abs(found.hessians[1:]).max(axis=(1, 2), initial=0.0)
    sizes = np.abs(block.here.values[1:])
    # A slope that is tiny against its scale would be lost in the program's rounding.
    most = np.maximum(settings.MAX_SCALE_SLOPE_RATIO * slopes, np.maximum(sizes, 1.0))
    changes = np.maximum(slopes, np.minimum(bends, most))
    return np.where(changes > 1e-9 * sizes + 1e-200, changes, np.where(sizes > 1e-200, sizes, 1.0))
