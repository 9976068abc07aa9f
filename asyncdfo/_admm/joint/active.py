"""Curvature along the constraints that hold a point.

A model need be convex only along the active constraints, but a QP solver wants it convex everywhere. Adding
σ·a·aᵀ for each active constraint a gives it that, and changes no step that stays on them.
"""

import numpy as np

from asyncdfo._admm import settings
from asyncdfo._admm.form import Form
from asyncdfo._base.types import Array, Indices, Mask


class Constraints:
    """The bounds, the kinks of L1 terms, and the short rows."""

    def __init__(self, form: Form) -> None:
        self._form = form
        matrix, size = form.matrix, len(form.start)
        lengths = np.diff(matrix.indptr).astype(np.intp)
        order = np.argsort(lengths, kind="stable")
        short = order[
            np.cumsum(lengths[order] ** 2)
            <= settings.MAX_STIFFENING_ENTRIES + settings.MAX_STIFFENING_ENTRIES_PER_VARIABLE * size
        ]
        owners, firsts, seconds = [np.empty(0, np.intp)], [np.empty(0, np.intp)], [np.empty(0, np.intp)]
        for row in short:
            places = np.arange(matrix.indptr[row], matrix.indptr[row + 1])
            owners.append(np.full(len(places) ** 2, size + row))
            firsts.append(np.repeat(places, len(places)))
            seconds.append(np.tile(places, len(places)))
        every, first, second = np.arange(size), np.concatenate(firsts), np.concatenate(seconds)
        self.rows: Indices = np.concatenate([every, matrix.indices[first]])
        self.columns: Indices = np.concatenate([every, matrix.indices[second]])
        self._owners = np.concatenate([every, *owners])
        self._products = np.concatenate([np.ones(size), matrix.data[first] * matrix.data[second]])

    def active(self, point: Array, margin: float) -> Mask:
        """For each variable and then each row."""
        form = self._form
        held = (point <= form.lower) | (point >= form.upper) | ((point == 0) & (form.l1 > 0))
        rows = form.matrix @ point
        tight = (rows <= form.low + margin) | (rows >= form.high - margin) | (form.low == form.high)
        return np.concatenate([held, tight])

    def entries(self, active: Mask) -> Array:
        """Σ a·aᵀ over these, at `rows` and `columns`."""
        return np.asarray(self._products * active[self._owners])
