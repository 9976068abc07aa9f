"""A program with thousands of limits, solved through the few that hold its answer.

A field of outputs gives each its own row and its own entry of x̄. An entry that no chosen row or bound holds
follows the others linearly, so it is eliminated. Rows that the answer then breaks join the chosen ones.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from asyncdfo._admm import settings
from asyncdfo._admm.qp.polyhedral import Polyhedral
from asyncdfo._admm.qp.program import Program, Solution, is_inside
from asyncdfo._admm.qp.symmetric import Pattern
from asyncdfo._base.types import Array, Indices, Mask


def minimize(program: Program) -> Solution | None:
    """The same answer as `Polyhedral` gives, which takes over wherever this way would not pay."""
    form, pattern = program.form, program.pattern
    if np.count_nonzero(form.low < form.high) >= settings.MIN_ROWS_FOR_SCREENING:
        is_tie = (pattern.rows != pattern.columns) & (program.hessian != 0)
        heads = np.unique(pattern.rows[is_tie])
        if heads.size <= settings.MAX_SCREENED_INPUTS and (
            found := _Screened(program, is_tie, heads).minimize()
        ):
            return found
    return Polyhedral(program).minimize(program.gradient)


class _Screened:
    def __init__(self, program: Program, is_tie: Mask, heads: Indices) -> None:
        """Of each pair of entries that the Hessian ties, the earlier is among the `heads`, and is kept."""
        self._program, self._heads, form, pattern = program, heads, program.form, program.pattern
        self._diagonal = program.hessian[pattern.diagonal]
        self._gradient = program.gradient if program.pinned is None else program.gradient * ~program.pinned
        self._ties = np.zeros((heads.size, len(program.base)))
        """The heads' rows of the Hessian, to the right of the diagonal."""
        self._ties[np.searchsorted(heads, pattern.rows[is_tie]), pattern.columns[is_tie]] = program.hessian[
            is_tie
        ]
        self._always_kept = np.isfinite(form.lower) | np.isfinite(form.upper) | (form.l1 > 0)
        self._always_kept[heads] = True
        if program.pinned is not None:
            self._always_kept |= program.pinned
        if program.pieces is not None:
            self._always_kept[program.pieces.matrix.indices] = True

    def minimize(self) -> Solution | None:
        program, form = self._program, self._program.form
        at_base = self._excess(program.base)
        is_rounded = not program.restore and is_inside(form, program.base, settings.ROW_ROUNDING)
        allowed = np.maximum(at_base, 0.0) * is_rounded + settings.SCREENING_TOLERANCE * program.unit + 1e-15
        chosen, most = form.low == form.high, min(len(program.base) // 2, settings.MAX_SCREENED_ENTRIES)
        chosen[_some_of(at_base, at_base > -settings.ACTIVE_ROW_MARGIN * program.unit)] = True
        for _ in range(settings.MAX_SCREENING_ROUNDS):
            kept, rows = self._always_kept.copy(), np.flatnonzero(chosen)
            matrix = form.matrix[rows]
            kept[matrix.indices] = True
            if not 0 < kept.sum() <= most or (solution := self._solve(rows, matrix, kept)) is None:
                break
            excess = self._excess(solution.point)
            if not (is_broken := (excess > allowed) & ~chosen).any():
                return solution
            chosen[_some_of(excess, is_broken)] = True
        return None

    def _excess(self, point: Array) -> Array:
        form = self._program.form
        rows = form.matrix @ point
        return np.asarray(np.maximum(form.low - rows, rows - form.high))

    def _solve(self, rows: Indices, matrix: sparse.csr_array, is_kept: Mask) -> Solution | None:
        """Over these rows alone, by the Schur complement on these entries."""
        program, form, kept = self._program, self._program.form, np.flatnonzero(is_kept)
        inverse, heads, ties = ~is_kept / self._diagonal, np.searchsorted(kept, self._heads), self._ties
        upper, gradient = np.diag(self._diagonal[kept]), self._gradient[kept]
        upper[heads] += ties[:, kept]
        upper[np.ix_(heads, heads)] -= np.triu((ties * inverse) @ ties.T)
        gradient[heads] -= ties @ (inverse * self._gradient)
        places = np.nonzero(upper)
        pattern = Pattern(kept.size, *places)
        entries = pattern.assemble(upper[places])
        if (solve := pattern.factor(entries)) is None:
            return None
        pieces = program.pieces and replace(program.pieces, matrix=program.pieces.matrix[:, kept])
        small = replace(
            program,
            form=replace(
                form,
                lower=form.lower[kept],
                upper=form.upper[kept],
                l1=form.l1[kept],
                matrix=sparse.csr_array(
                    (matrix.data, np.searchsorted(kept, matrix.indices), matrix.indptr),
                    (rows.size, kept.size),
                ),
                low=form.low[rows],
                high=form.high[rows],
            ),
            pattern=pattern,
            hessian=entries,
            solve=solve,
            base=program.base[kept],
            gradient=gradient,
            pinned=None if program.pinned is None else program.pinned[kept],
            pieces=pieces,
        )
        if (found := Polyhedral(small).minimize(gradient)) is None:
            return None
        point = program.base - inverse * (self._gradient + (found.point - small.base)[heads] @ ties)
        prices = np.zeros(len(form.low))
        point[kept], prices[rows] = found.point, found.prices
        return Solution(point, prices, found.piece_weights)


def _some_of(excess: Array, among: Mask) -> Indices:
    """Neighbouring rows are often alike. So the highest peaks among these, as in Remez, and a few more."""
    rows, count = np.flatnonzero(among), settings.ROWS_PER_SCREENING_ROUND
    if rows.size <= count:
        return rows
    heights = np.pad(excess[rows], 1, constant_values=-np.inf)
    peaks = rows[(heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:])]
    return np.append(peaks[np.argsort(-excess[peaks])[:count]], rows[:: 2 * rows.size // count])
