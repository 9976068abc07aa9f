"""Symmetric matrices of one fixed sparsity pattern, and their factorisations."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import qdldl
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse import csc_matrix

from asyncdfo._admm import settings
from asyncdfo._base.types import Array, Indices, Mask

Solve: TypeAlias = Callable[[Array], Array]


def summed(index: Indices, values: Array, size: int) -> Array:
    """The sum of the values at each index."""
    return np.bincount(index, values, size).astype(float, copy=False)


class Pattern:
    """Sums entries into an upper triangle. A matrix is the array of that triangle's values."""

    def __init__(self, size: int, rows: Indices, columns: Indices) -> None:
        self.size = size
        self._upper = np.flatnonzero(rows <= columns)
        every = np.arange(size)
        keys = np.concatenate([(columns * size + rows)[self._upper], every * size + every])
        self._keys, places = np.unique(keys, return_inverse=True)
        self._places, self.diagonal = places[: len(self._upper)], places[len(self._upper) :]
        self.columns, self.rows = np.divmod(self._keys, max(size, 1))
        self._starts = np.searchsorted(self.columns, np.arange(size + 1))

    def assemble(self, entries: Array) -> Array:
        """`entries` follow the rows and columns that the pattern was made from."""
        return summed(self._places, entries[self._upper], len(self._keys))

    def plus_diagonal(self, matrix: Array, diagonal: Array) -> Array:
        matrix = matrix.copy()
        matrix[self.diagonal] += diagonal
        return matrix

    def without(self, matrix: Array, pinned: Mask) -> Array:
        """The same matrix with these variables cut off from all others."""
        matrix = np.where(pinned[self.rows] | pinned[self.columns], 0.0, matrix)
        matrix[self.diagonal[pinned]] = max(np.abs(matrix).max(), 1e-300)
        return matrix

    def factor(self, matrix: Array) -> Solve | None:
        """None unless the matrix is positive definite."""
        if self.size <= settings.MAX_DENSE_FACTOR_SIZE:
            dense = np.zeros(self.size**2)
            dense[self._keys] = matrix
            triangle, failed = dpotrf(dense.reshape(self.size, self.size).T, overwrite_a=True)
            return None if failed else lambda right: dpotrs(triangle, right)[0]
        try:
            solver = qdldl.Solver(
                csc_matrix((matrix, self.rows, self._starts), shape=(self.size, self.size)), upper=True
            )
        except (RuntimeError, ValueError):  # a zero pivot
            return None
        solve: Solve = solver.solve
        return solve if (solver.factors()[1] > 0).all() else None
