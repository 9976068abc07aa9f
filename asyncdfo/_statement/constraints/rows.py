"""The constraints' rows, stacked into one scaled matrix."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from asyncdfo._base.types import Array, Indices, Mask, Value
from asyncdfo._statement.language.expand import Expanded
from asyncdfo.errors import ProblemError

ROUNDING = 1e-12


class Contradiction(ProblemError):
    """No point meets the constraints, whatever the simulators give."""


@dataclass(frozen=True)
class Rows:
    """low ≤ matrix @ x̄ ≤ high, and the way from these rows back to the user's."""

    matrix: csr_array
    low: Array
    high: Array
    places: Mapping[str, Indices]
    """Each constraint's rows among the user's, with no axis for a single one."""
    owners: Indices
    """The user's row for each of these, or -1. A row of the user's may have several, or none."""
    norms: Array
    """What each was divided by."""

    def by_constraint(self, values: Array, combine: np.ufunc = np.add) -> dict[str, Value]:
        return _by_constraint(self.places, self.owners, values, combine)


def _by_constraint(
    places: Mapping[str, Indices], owners: Indices, values: Array, combine: np.ufunc
) -> dict[str, Value]:
    # The one more is for the rows that have no owner.
    full = np.zeros(sum(place.size for place in places.values()) + 1)
    combine.at(full, owners, values)
    return {name: full[place] if place.ndim else float(full[place]) for name, place in places.items()}


def stack(
    constraints: Mapping[str, Expanded], free: Mask, scale: Array, held: Array, met: Collection[str] = ()
) -> Rows:
    """Keep the free columns, times their scales. The others go to the sides, at the values in `held`.

    The constraints in `met` are known to hold, so what they miss by is rounding.
    """
    places: dict[str, Indices] = {}
    rows, firsts, count, stated = [], [], 0, 0
    for name, constraint in constraints.items():
        firsts.append(stated)
        places[name] = np.arange(stated, stated := stated + math.prod(constraint.shape)).reshape(
            constraint.shape
        )
        rows.append(count + constraint.body.rows)
        count += constraint.body.size
    parts = constraints.values()
    own, sizes = join([part.owners for part in parts]), np.array([part.low.size for part in parts], np.intp)
    owners = np.where(own < 0, -1, own + np.repeat(firsts, sizes)).astype(np.intp)
    where = join(rows).astype(np.intp), join([part.body.columns for part in parts]).astype(np.intp)
    whole = csr_array((join([part.body.values for part in parts]), where), shape=(count, free.size))
    fixed = np.where(free, 0.0, held)
    shift = whole @ fixed
    low, high = join([part.low for part in parts]) - shift, join([part.high for part in parts]) - shift

    matrix = whole[:, np.flatnonzero(free)]
    matrix.data *= scale[free][matrix.indices]
    matrix.eliminate_zeros()
    row_of_entry = np.repeat(np.arange(count), np.diff(matrix.indptr))
    norms = np.zeros(count)
    np.maximum.at(norms, row_of_entry, np.abs(matrix.data))
    matrix.data /= norms[row_of_entry]

    miss = np.where(norms == 0, np.maximum(low, -high), 0.0)
    if (missed := miss > ROUNDING * (abs(whole) @ np.abs(fixed))).any():
        misses = _by_constraint(places, owners[missed], miss[missed], np.maximum)
        _refuse_misses({name: each for name, each in misses.items() if name not in met})
    kept = np.flatnonzero((norms > 0) & (np.isfinite(low) | np.isfinite(high)))
    norms = norms[kept]
    return Rows(matrix[kept], low[kept] / norms, high[kept] / norms, places, owners[kept], norms)


def join(arrays: Sequence[Array | Indices]) -> Array:
    return np.concatenate([np.zeros(0), *arrays])


def _refuse_misses(misses: Mapping[str, Value]) -> None:
    for name, miss in misses.items():
        if np.any(miss):
            raise Contradiction(
                f"Constraint {name!r} cannot be met: it misses by {np.max(miss):g}, and its variables "
                "are fixed or cancel out. Free one of them, or change the constraint."
            )
