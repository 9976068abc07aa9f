"""Minimizes a convex quadratic plus g. The x̄ update and the joint step both come down to that."""

from dataclasses import dataclass, field, replace

import numpy as np
import piqp
from scipy.sparse import csc_matrix, csr_array, vstack

from asyncdfo._admm.form import Form, ProxTerm
from asyncdfo._admm.symmetric import Pattern, Solve
from asyncdfo._types import Array, Indices, Mask

# In units of the step: an interior-point method ends this close to the bounds and kinks that hold it.
SNAP = 1e-7
# In the same units: a limit this far away cannot matter, and would spoil the scaling.
FAR = 1e9


@dataclass(frozen=True, slots=True)
class Pieces:
    """Affine functions of the step. Each set adds its maximum to the objective; set -1 is held below zero."""

    matrix: csr_array
    offset: Array
    sets: Indices


@dataclass(frozen=True, slots=True)
class Program:
    """min gradient·δ + ½ δ·hessian·δ + pieces(δ) + g(base + δ), where the caller has added g's ridge."""

    form: Form
    pattern: Pattern
    hessian: Array
    solve: Solve
    base: Array
    gradient: Array
    unit: float
    """The size of step to expect."""
    pinned: Mask | None = None
    pieces: Pieces | None = None
    restore: bool = False
    """Whether `base` may be outside the polyhedron. If not, its rounding errors are let be."""


@dataclass(frozen=True, slots=True)
class Solution:
    point: Array
    prices: Array
    """The change of the minimum for one more unit on each row."""
    piece_weights: Array = field(default_factory=lambda: np.empty(0))


def regularizer(form: Form, point: Array) -> float:
    """g at a point of the polyhedron."""
    total = form.constant + float(form.l1 @ np.abs(point) + 0.5 * form.ridge @ point**2)
    for term in form.terms:
        values = (form.scale * point)[term.index]
        value = term.value(values)
        # Scaling can leave a point one rounding error outside the domain of an indicator.
        total += value if np.isfinite(value) else term.value(term.prox(values, 1e-12))
    return total


def minimize(program: Program) -> Solution | None:
    """None if the QP solver fails."""
    return _split(program) if program.form.terms else _Polyhedral(program).minimize(program.gradient)


class _Polyhedral:
    """The program without a user's prox terms, for any gradient."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._solver: piqp.SparseSolver | None = None
        self._kinks = np.flatnonzero(program.form.l1)

    def minimize(self, gradient: Array) -> Solution | None:
        program, form = self._program, self._program.form
        if program.pinned is not None:
            gradient = np.where(program.pinned, 0.0, gradient)
        if program.pieces is None and not len(self._kinks):
            point = program.base - program.solve(gradient)
            if (point >= form.lower).all() and (point <= form.upper).all():
                if not len(form.low):
                    return Solution(point, form.low)
                rows = form.matrix @ point
                if (rows >= form.low).all() and (rows <= form.high).all():
                    return Solution(point, np.zeros(len(rows)))
        return self._interior_point(gradient)

    def _pieces(self) -> Pieces:
        """The program's own, then |x| as max(x, -x) for each entry with an L1 weight."""
        program, kinks = self._program, self._kinks
        own = program.pieces or Pieces(csr_array((0, len(program.base))), np.empty(0), np.empty(0, np.intp))
        if not len(kinks):
            return own
        columns = np.tile(kinks, 2)
        slopes = np.repeat([1.0, -1.0], len(kinks)) * program.form.l1[columns]
        matrix = csr_array((slopes, columns, np.arange(len(columns) + 1)), (len(columns), len(program.base)))
        offset = slopes * program.base[columns] - np.abs(slopes * program.base[columns])
        sets = own.sets.max(initial=-1) + 1 + np.tile(np.arange(len(kinks)), 2)
        return Pieces(
            csr_array(vstack([own.matrix, matrix])), np.append(own.offset, offset), np.append(own.sets, sets)
        )

    def _setup(self, gradient: Array) -> piqp.SparseSolver:
        program, form, unit = self._program, self._program.form, self._program.unit
        pieces, size = self._pieces(), len(gradient)
        self._sets = int(pieces.sets.max(initial=-1)) + 1
        total = size + self._sets
        curvature = float(np.median(program.hessian[program.pattern.diagonal]))
        charged = pieces.sets >= 0
        self._charged = charged
        slopes = np.abs(pieces.matrix[np.flatnonzero(charged)].data).max(initial=0.0)
        self._size = max(float(np.abs(gradient).max()), curvature * unit, slopes, 1e-300)

        rows = form.matrix @ program.base
        low, high = form.low - rows, form.high - rows
        equal = self._equal = form.low == form.high
        if not program.restore:
            low, high = np.where(equal, 0.0, np.minimum(low, 0.0)), np.maximum(high, 0.0)
        lower, upper = form.lower - program.base, form.upper - program.base
        fixed = np.flatnonzero(program.pinned) if program.pinned is not None else np.empty(0, np.intp)
        lower[fixed], upper[fixed] = -np.inf, np.inf
        keep = np.ones(size)
        keep[fixed] = 0.0  # a pinned variable has no gradient and no coupling left, so it stays at zero

        weight = np.where(charged, 1.0 / self._size, 1.0)
        own, linear = pieces.matrix.tocoo(), form.matrix.tocoo()
        first = len(rows)
        entries = [
            linear.data * keep[linear.col],
            own.data * weight[own.row] * keep[own.col],
            -np.ones(charged.sum()),
        ]
        at_rows = [linear.row, first + own.row, first + np.flatnonzero(charged)]
        at_columns = [linear.col, own.col, size + pieces.sets[charged]]
        matrix = csr_array(
            (np.concatenate(entries), (np.concatenate(at_rows), np.concatenate(at_columns))),
            (first + len(weight), total),
        )
        inequalities = np.append(np.flatnonzero(~equal), first + np.arange(len(weight)))
        free = np.full(self._sets, np.inf)

        def scaled(*parts: Array) -> Array:
            limits = np.concatenate(parts) / unit
            return np.where(np.abs(limits) > FAR, np.copysign(np.inf, limits), limits)

        below = scaled(low[~equal], np.full(len(weight), -np.inf))
        above = scaled(high[~equal], -pieces.offset * weight)
        above[np.isinf(below) & np.isinf(above)] = FAR  # the solver refuses a row with no limit at all
        solver = _solver()
        solver.setup(
            csc_matrix(program.pattern.sparse(program.hessian * (unit / self._size), total)),
            self._cost(gradient),
            csc_matrix(matrix[np.flatnonzero(equal)]),
            low[equal] / unit,
            csc_matrix(matrix[inequalities]),
            below,
            above,
            scaled(lower, -free),
            scaled(upper, free),
        )
        return solver

    def _cost(self, gradient: Array) -> Array:
        return np.append(gradient / self._size, np.ones(self._sets))

    def _interior_point(self, gradient: Array) -> Solution | None:
        program, form = self._program, self._program.form
        if self._solver is None:
            self._solver = self._setup(gradient)
        else:
            self._solver.update(c=self._cost(gradient))
        status = self._solver.solve()
        result = self._solver.result
        nearly = status == piqp.PIQP_MAX_ITER_REACHED and result.info.primal_res < 1e-8
        if not (status == piqp.PIQP_SOLVED or nearly) or not np.isfinite(result.x).all():
            return None
        point = program.base + program.unit * result.x[: len(gradient)]
        near = SNAP * program.unit
        point[self._kinks[np.abs(point[self._kinks]) < near]] = 0.0
        point = np.where(point < form.lower + near, form.lower, point)
        point = np.where(point > form.upper - near, form.upper, point)
        if program.pinned is not None:
            point[program.pinned] = program.base[program.pinned]
        duals = result.z_u - result.z_l
        count = int((~self._equal).sum())
        prices = np.empty(len(self._equal))
        prices[self._equal], prices[~self._equal] = result.y, duals[:count]
        prices[np.abs(prices) < 1e-8] = 0.0
        own = 0 if program.pieces is None else len(program.pieces.offset)
        return Solution(
            point, 0.0 - self._size * prices, (duals[count:] * np.where(self._charged, 1.0, self._size))[:own]
        )


def _solver() -> piqp.SparseSolver:
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 1e-11
    settings.eps_rel = settings.eps_duality_gap_rel = 1e-12
    settings.max_iter = 60
    return solver


def _split(program: Program) -> Solution | None:
    """A user's term is known only by its prox, so it gets a copy of its variables, and ADMM joins the two."""
    form, pattern = program.form, program.pattern
    diagonal = program.hessian[pattern.diagonal] / form.scale**2
    typical = max(np.median(diagonal[term.index]) for term in form.terms)
    penalty = max(float(typical), 1e-6 * float(diagonal.max()))
    index = np.concatenate([term.index for term in form.terms])
    scale = form.scale[index]
    copies, pull = scale * program.base[index], np.zeros(len(index))
    solution = None
    for _ in range(20):
        hessian = pattern.plus_diagonal(program.hessian, np.bincount(index, penalty * scale**2, pattern.size))
        solve = pattern.factor(hessian)
        assert solve is not None
        inner = _Polyhedral(replace(program, hessian=hessian, solve=solve))
        for _ in range(25):
            force = scale * (penalty * (scale * program.base[index] - copies) + pull)
            solution = inner.minimize(program.gradient + np.bincount(index, force, pattern.size))
            if solution is None:
                return None
            values, previous = scale * solution.point[index], copies
            copies = _prox(form.terms, values + pull / penalty, 1.0 / penalty)
            pull += penalty * (values - copies)
            apart, moved = np.abs((values - copies) / scale).max(), np.abs((copies - previous) / scale).max()
            if done := max(apart, moved) <= 1e-9 * program.unit + 1e-14:
                break
        if done:
            break
        penalty *= float(np.clip(np.sqrt((apart + 1e-300) / (moved + 1e-300)), 0.1, 10.0))
    assert solution is not None
    point = solution.point.copy()
    point[index] = np.clip(copies / scale, form.lower[index], form.upper[index])
    if program.pinned is not None:
        point[program.pinned] = program.base[program.pinned]
    return replace(solution, point=point)


def _prox(terms: tuple[ProxTerm, ...], values: Array, step: float) -> Array:
    parts = np.split(values, np.cumsum([len(term.index) for term in terms])[:-1])
    return np.concatenate([term.prox(part, step) for term, part in zip(terms, parts, strict=True)])


def nearest(
    form: Form, base: Array, weights: Array, gradient: Array, *, restore: bool = False
) -> Solution | None:
    """The program whose Hessian is diagonal: the prox of g."""
    weights, gradient = weights + form.ridge, gradient + form.ridge * base
    if not len(form.low) and not form.terms:
        point = base - gradient / weights
        point = np.sign(point) * np.maximum(np.abs(point) - form.l1 / weights, 0.0)
        return Solution(np.clip(point, form.lower, form.upper), form.low)
    outside = _outside(form, base) if restore else 0.0
    pulls = (np.abs(gradient) + form.l1) / np.maximum(weights, np.median(weights))
    unit = (
        max(float(pulls.max()), outside, 1e-12) if not form.terms else max(float(pulls.max()), outside, 1e-6)
    )
    pattern = Pattern(len(base), np.empty(0, np.intp), np.empty(0, np.intp))
    return minimize(
        Program(form, pattern, weights, lambda right: right / weights, base, gradient, unit, restore=restore)
    )


def project(form: Form, point: Array, weights: Array, hold: int = 0) -> Array | None:
    """The nearest point of the polyhedron and of the terms' domains. The first `hold` entries stay if they can."""
    zero = np.zeros(len(point))
    terms = tuple(
        term for term in form.terms if not np.isfinite(term.value((form.scale * point)[term.index]))
    )
    domain = replace(form, l1=zero, ridge=zero, terms=terms)
    if hold:
        lower, upper = form.lower.copy(), form.upper.copy()
        lower[:hold] = upper[:hold] = point[:hold]
        held = project(replace(domain, lower=lower, upper=upper), point, np.ones(len(point)))
        if held is not None:
            return held
    for _ in range(2):  # the second pass removes the first one's error
        if not domain.terms and _outside(form, point) <= 1e-14:
            break
        solution = nearest(domain, point, weights, zero, restore=True)
        if solution is None:
            break
        point, domain = solution.point, replace(domain, terms=())
    return point if _outside(form, point) <= 1e-7 * (1.0 + np.abs(point).max(initial=0.0)) else None


def _outside(form: Form, point: Array) -> float:
    rows = form.matrix @ point
    return float(np.maximum(form.low - rows, rows - form.high).max(initial=0.0))
