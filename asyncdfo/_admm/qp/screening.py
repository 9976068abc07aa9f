"""A program with thousands of limits, solved through the few that hold its answer.

A field of outputs gives each its own row and its own entry of x̄. An entry that no chosen row or bound holds
follows the others linearly, so it is eliminated. Rows that the answer then breaks join the chosen ones.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from asyncdfo._admm import settings
from asyncdfo._admm.qp.polyhedral import Polyhedral
from asyncdfo._admm.qp.program import Program, Solution, is_inside
from asyncdfo._admm.qp.symmetric import Pattern
from asyncdfo._base.types import Array, Indices, Mask


def minimize(program: Program) -> Solution | None:
    """The same answer as `Polyhedral` gives, which takes over wherever this way would not pay."""
    if np.count_nonzero(program.form.low < program.form.high) >= settings.MIN_ROWS_FOR_SCREENING:
        ties = _ties_of(program)
        is_narrow = np.count_nonzero(np.bincount(ties.heads)) <= settings.MAX_SCREENED_INPUTS
        if is_narrow and (found := _Screened(program, ties).minimize()):
            return found
    return Polyhedral(program).minimize(program.gradient)


class _Ties(NamedTuple):
    """The Hessian's entries off the diagonal, each once."""

    heads: Indices
    """Of its two entries of x̄, the one with more ties, such as an input or a maximum. These are kept."""
    tails: Indices
    values: Array


def _ties_of(program: Program) -> _Ties:
    is_tie = (program.pattern.rows != program.pattern.columns) & (program.hessian != 0)
    rows, columns = program.pattern.rows[is_tie], program.pattern.columns[is_tie]
    counts = np.bincount(np.append(rows, columns))
    heads = np.where(counts[rows] >= counts[columns], rows, columns)
    return _Ties(heads, rows + columns - heads, program.hessian[is_tie])


class _Screened:
    """Each entry outside the core is stated as its offset from where the heads alone would take it.

    That takes its stiff ties to the heads out of the Hessian, which an interior-point method cannot resolve.
    """

    def __init__(self, program: Program, ties: _Ties) -> None:
        self._program, form = program, program.form
        self._heads = heads = np.flatnonzero(np.bincount(ties.heads))
        self._diagonal = program.hessian[program.pattern.diagonal]
        self._is_core = np.isfinite(form.lower) | np.isfinite(form.upper) | (form.l1 > 0)
        self._is_core[heads] = True
        if program.pinned is not None:
            self._is_core |= program.pinned
        if program.pieces is not None:
            self._is_core[program.pieces.matrix.indices] = True
        self._core = np.flatnonzero(self._is_core)
        tied = np.zeros((len(program.base), heads.size))
        tied[ties.tails, np.searchsorted(heads, ties.heads)] = ties.values
        self._follows = tied * (~self._is_core / -self._diagonal)[:, None]
        """How far each entry moves for a unit step of each head."""
        self._reduced = tied[self._core].T
        """The ties within the core, with the Schur complement of the rest. A row for each head."""
        self._reduced[:, np.searchsorted(self._core, heads)] += np.triu(tied.T @ self._follows)
        self._gradient = program.gradient * (1.0 if program.pinned is None else ~program.pinned)
        self._gradient[heads] += self._gradient @ self._follows

    def minimize(self) -> Solution | None:
        program, form = self._program, self._program.form
        at_base = self._excess(program.base)
        is_rounded = not program.restore and is_inside(form, program.base, settings.ROW_ROUNDING)
        allowed = np.maximum(at_base, 0.0) * is_rounded + settings.SCREENING_TOLERANCE * program.unit + 1e-15
        chosen, most = form.low == form.high, min(len(program.base) // 2, settings.MAX_SCREENED_ENTRIES)
        count = settings.ROWS_PER_SCREENING_ROUND
        chosen[_some_of(at_base, at_base > -settings.ACTIVE_ROW_MARGIN * program.unit, count)] = True
        for _ in range(settings.MAX_SCREENING_ROUNDS):
            kept, rows = self._is_core.copy(), np.flatnonzero(chosen)
            matrix = form.matrix[rows]
            kept[matrix.indices] = True
            if not 0 < kept.sum() <= most or (solution := self._solve(rows, matrix, kept)) is None:
                break
            excess = self._excess(solution.point)
            if not (is_broken := (excess > allowed) & ~chosen).any():
                return solution
            chosen[_some_of(excess, is_broken, count + rows.size)] = True
        return None

    def _excess(self, point: Array) -> Array:
        form = self._program.form
        rows = form.matrix @ point
        return np.asarray(np.maximum(form.low - rows, rows - form.high))

    def _solve(self, rows: Indices, matrix: sparse.csr_array, is_kept: Mask) -> Solution | None:
        """Over these rows alone, and these entries."""
        program, form, kept = self._program, self._program.form, np.flatnonzero(is_kept)
        base, heads, follows = program.base[kept], np.searchsorted(kept, self._heads), self._follows
        (head, column), every = np.nonzero(self._reduced), np.arange(kept.size)
        ends = np.sort([heads[head], np.searchsorted(kept, self._core[column])], axis=0)
        pattern = Pattern(kept.size, *np.hstack([ends, [every, every]]))
        entries = pattern.assemble(np.append(self._reduced[head, column], self._diagonal[kept]))
        if (solve := pattern.factor(entries)) is None:
            return None
        through_heads = matrix @ follows
        shift, at_rows = through_heads @ base[heads], np.arange(rows.size)
        values = np.append(matrix.data, through_heads)
        places = (
            np.append(at_rows.repeat(np.diff(matrix.indptr)), at_rows.repeat(heads.size)),
            np.append(np.searchsorted(kept, matrix.indices), np.tile(heads, rows.size)),
        )
        small = replace(
            program,
            form=replace(
                form,
                lower=form.lower[kept],
                upper=form.upper[kept],
                l1=form.l1[kept],
                matrix=sparse.csr_array((values, places), (rows.size, kept.size)),
                low=form.low[rows] + shift,
                high=form.high[rows] + shift,
            ),
            pattern=pattern,
            hessian=entries,
            solve=solve,
            base=base,
            gradient=self._gradient[kept],
            pinned=None if program.pinned is None else program.pinned[kept],
            pieces=program.pieces and replace(program.pieces, matrix=program.pieces.matrix[:, kept]),
        )
        if (found := Polyhedral(small).minimize(small.gradient)) is None:
            return None
        point, prices = program.base - self._gradient / self._diagonal, np.zeros(len(form.low))
        point[kept], prices[rows] = found.point, found.prices
        return Solution(point + follows @ (found.point - base)[heads], prices, found.piece_weights)


def _some_of(excess: Array, among: Mask, count: int) -> Indices:
    """Neighbouring rows are often alike. So the highest peaks among these, as in Remez, and a few more."""
    rows = np.flatnonzero(among)
    if rows.size <= count:
        return rows
    heights = np.pad(excess[rows], 1, constant_values=-np.inf)
    peaks = rows[(heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])]
    return np.append(peaks[np.argsort(-excess[peaks])[:count]], rows[:: 2 * rows.size // count])
