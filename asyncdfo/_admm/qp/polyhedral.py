"""A program without a user's prox terms, as one sparse QP."""

from typing import TypeAlias

import numpy as np
import piqp
from scipy.sparse import csc_matrix, csr_array, vstack

from asyncdfo._admm import settings
from asyncdfo._admm.qp.program import Pieces, Program, Solution, is_inside, outside
from asyncdfo._admm.qp.symmetric import summed
from asyncdfo._base.types import EPSILON, Array, Indices, Mask

Matrix: TypeAlias = "Array | csc_matrix"


_NO_PIECES = np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp)


def _triplets(matrix: csr_array) -> tuple[Array, Indices, Indices]:
    return (
        matrix.data,
        np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)),
        matrix.indices.astype(np.intp),
    )


def _with_l1(program: Program) -> Pieces | None:
    """The program's own pieces, then |x| as max(x, -x) for each entry with an L1 weight."""
    size, kinks = len(program.base), np.flatnonzero(program.form.l1)
    if not len(kinks):
        return program.pieces
    own = program.pieces or Pieces(csr_array((0, size)), np.empty(0), np.empty(0, np.intp))
    columns = np.tile(kinks, 2)
    slopes = np.repeat([1.0, -1.0], len(kinks)) * program.form.l1[columns]
    matrix = csr_array((slopes, columns, np.arange(len(columns) + 1)), shape=(len(columns), size))
    values = slopes * program.base[columns]
    sets = own.sets.max(initial=-1) + 1 + np.tile(np.arange(len(kinks)), 2)
    offset = np.append(own.offset, values - np.abs(values))
    return Pieces(csr_array(vstack([own.matrix, matrix])), offset, np.append(own.sets, sets))


class Polyhedral:
    """Minimizes the program for any gradient, and sets the QP up only if a plain Newton step will not do."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._qp: _QP | None = None

    def minimize(self, gradient: Array) -> Solution | None:
        program, form = self._program, self._program.form
        if program.pinned is not None:
            gradient = np.where(program.pinned, 0.0, gradient)
        if program.pieces is None and not form.l1.any():
            point = program.base - program.solve(gradient)
            inside = (point >= form.lower).all() and (point <= form.upper).all()
            if inside and (not len(form.low) or not outside(form, point)):
                return Solution(point, np.zeros(len(form.low)))
        self._qp = self._qp or _QP(program, gradient)
        return self._qp.minimize(gradient)


class _QP:
    """Its variables are the step, over `unit`, and one more for the maximum of each set of pieces."""

    def __init__(self, program: Program, gradient: Array) -> None:
        form, pieces = program.form, _with_l1(program)
        self._program, self._equal = program, form.low == form.high
        self._pieces = _triplets(pieces.matrix) if pieces else _NO_PIECES
        offset, sets = (pieces.offset, pieces.sets) if pieces else _NO_PIECES[:2]
        self._in_objective, self._sets = sets >= 0, int(sets.max(initial=-1)) + 1
        self._size = len(gradient) + self._sets
        curvature = program.curvature or float(np.median(program.hessian[program.pattern.diagonal]))
        slope = np.abs(self._pieces[0][self._in_objective[self._pieces[1]]]).max(initial=0.0)
        self._gradient_scale = max(
            float(np.abs(gradient).max()), curvature * program.unit, float(slope), 1e-300
        )
        """What the objective's gradient is divided by."""

        self._solver = piqp.DenseSolver() if self._size <= settings.MAX_DENSE_QP_SIZE else piqp.SparseSolver()
        options = self._solver.settings
        options.eps_abs = options.eps_duality_gap_abs = 1e-11
        options.eps_rel = options.eps_duality_gap_rel = 1e-12
        options.max_iter = settings.USUAL_QP_ITERATIONS
        # Without it, a stiff QP that is all but solved can diverge.
        options.iterative_refinement_always_enabled = True
        hessian = program.hessian * (program.unit / self._gradient_scale)
        upper = self._matrix(hessian, program.pattern.rows, program.pattern.columns, self._size)
        self._solver.setup(upper, self._cost(gradient), *self._rows(offset, sets), *self._bounds())

    def _matrix(self, entries: Array, rows: Indices, columns: Indices, count: int) -> Matrix:
        if self._size > settings.MAX_DENSE_QP_SIZE:
            return csc_matrix((entries, (rows, columns)), shape=(count, self._size))
        return summed(columns * count + rows, entries, count * self._size).reshape(self._size, count).T

    def _cost(self, gradient: Array) -> Array:
        return np.append(gradient / self._gradient_scale, np.ones(self._sets))

    def _limits(self, *parts: Array) -> Array:
        limits = np.concatenate(parts) / self._program.unit
        return np.where(np.abs(limits) > settings.MAX_LIMIT_DISTANCE, np.copysign(np.inf, limits), limits)

    def _bounds(self) -> tuple[Array, Array]:
        """A pinned variable has no gradient and no coupling left, so it stays at zero without bounds."""
        program, free = self._program, np.full(self._sets, np.inf)
        lower, upper = program.form.lower - program.base, program.form.upper - program.base
        if program.pinned is not None:
            lower[program.pinned], upper[program.pinned] = -np.inf, np.inf
        return self._limits(lower, -free), self._limits(upper, free)

    def _rows(self, offset: Array, sets: Indices) -> tuple[Matrix, Array, Matrix, Array, Array]:
        """The equalities with their right side, and the inequalities in reach with both of theirs."""
        program, form, equal, in_objective = (
            self._program,
            self._program.form,
            self._equal,
            self._in_objective,
        )
        size, rows = len(program.base), form.matrix @ program.base
        low, high = form.low - rows, form.high - rows
        # A tiny step could not undo a rounding error without upsetting the solver, so those are let be.
        if not program.restore and is_inside(form, program.base, settings.ROW_ROUNDING):
            low, high = np.where(equal, 0.0, np.minimum(low, 0.0)), np.maximum(high, 0.0)

        moves = np.ones(size) if program.pinned is None else 1.0 - program.pinned
        weights = np.where(in_objective, 1.0 / self._gradient_scale, 1.0)
        (linear, row, column), (own, piece, place) = _triplets(form.matrix), self._pieces
        entries = np.concatenate(
            [linear * moves[column], own * weights[piece] * moves[place], -np.ones(in_objective.sum())]
        )
        at_rows = np.concatenate([row, len(rows) + piece, len(rows) + np.flatnonzero(in_objective)])
        at_columns = np.concatenate([column, place, size + sets[in_objective]])

        def part(chosen: Mask) -> Matrix:
            among, numbers = chosen[at_rows], np.cumsum(chosen) - 1
            return self._matrix(entries[among], numbers[at_rows[among]], at_columns[among], int(chosen.sum()))

        below = self._limits(low[~equal], np.full(len(weights), -np.inf))
        above = self._limits(high[~equal], -offset * weights)
        self._in_reach = np.isfinite(below) | np.isfinite(above)
        equal_rows = np.append(equal, np.zeros(len(weights), bool))
        unequal_rows = ~equal_rows
        unequal_rows[unequal_rows] = self._in_reach
        below, above = below[self._in_reach], above[self._in_reach]
        return part(equal_rows), low[equal] / program.unit, part(unequal_rows), below, above

    def _solve(self) -> bool:
        """Whether the answer serves. A projection is repeated from its own answer, so a rough one does."""
        status, result = self._solver.solve(), self._solver.result
        enough = settings.ROUGH_PROJECTION_RESIDUAL if self._program.restore else self._program.enough
        nearly = status == piqp.PIQP_MAX_ITER_REACHED and result.info.primal_res < enough
        return bool((status == piqp.PIQP_SOLVED or nearly) and np.isfinite(result.x).all())

    def _insist(self) -> bool:
        """Where rows are nearly parallel, the solver may find no point within them, though the base is."""
        options = self._solver.settings
        if self._program.restore or options.max_iter == settings.MAX_QP_ITERATIONS:
            return False
        options.max_iter = settings.MAX_QP_ITERATIONS
        if hasattr(options, "eps_primal_inf"):  # from piqp 0.8
            options.eps_primal_inf = EPSILON
        return self._solve()

    def minimize(self, gradient: Array) -> Solution | None:
        program = self._program
        self._solver.update(c=self._cost(gradient))
        if not (self._solve() or self._insist()):
            return None
        result = self._solver.result
        duals, count = np.zeros(self._in_reach.size), int((~self._equal).sum())
        duals[self._in_reach] = result.z_u - result.z_l
        prices = np.empty(len(self._equal))
        prices[self._equal], prices[~self._equal] = -result.y, -duals[:count]
        prices[np.abs(prices) < settings.QP_ZERO] = 0.0
        weights = duals[count:] * np.where(self._in_objective, 1.0, self._gradient_scale)
        own = 0 if program.pieces is None else len(program.pieces.offset)
        point = program.base + program.unit * result.x[: len(gradient)]
        snapped = self._snapped(point, settings.SNAP_DISTANCE * program.unit)
        if not is_inside(
            program.form, snapped, settings.ROW_ROUNDING
        ):  # the rows, and no bound or kink, hold an entry
            snapped = self._snapped(point, min(settings.ROW_ROUNDING, settings.SNAP_DISTANCE * program.unit))
        return Solution(snapped, self._gradient_scale * prices, weights[:own])

    def _snapped(self, point: Array, near: float) -> Array:
        program, form = self._program, self._program.form
        point = np.where((form.l1 > 0) & (np.abs(point) < near), 0.0, point)
        point = np.where(point < form.lower + near, form.lower, point)
        point = np.where(point > form.upper - near, form.upper, point)
        return point if program.pinned is None else np.where(program.pinned, program.base, point)
