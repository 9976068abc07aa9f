"""Where the data cannot separate parameters, the combinations of them that the data do determine."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from asyncdfo._base.types import Array
from asyncdfo._inference import settings
from asyncdfo._inference.covariance import Estimate

_NEGLIGIBLE = 0.01
"""Of a unit direction, in columns of length one. A factor this near a round number is that number."""
_POWERS = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])


class Combination(NamedTuple):
    labels: list[str]
    formulas: list[str]


def combinations(found: Estimate, labels: Sequence[str], x: Array) -> Iterator[Combination]:
    """For each group of parameters that can make up for each other."""
    members = np.flatnonzero(found.undetermined)
    if not members.size:
        return
    null = linalg.orth(found.null * found.norms[:, None])[members]
    projector = null @ null.T
    count, groups = connected_components(np.abs(projector) > _NEGLIGIBLE**2, directed=False)
    for group in (np.flatnonzero(groups == number) for number in range(count)):
        if not 1 < group.size <= settings.MAX_COMBINED:
            continue
        shares, axes = np.linalg.eigh(projector[np.ix_(group, group)])
        if not len(known := axes[:, shares < 0.5].T):
            continue
        # In echelon form, each combination has few terms.
        pivots = np.sort(
            linalg.qr(known * 0.99 ** np.arange(group.size), mode="r", pivoting=True)[1][: len(known)]
        )
        rows = np.linalg.solve(known[:, pivots], known)
        own = members[group]
        rows = np.where(np.abs(rows) > _NEGLIGIBLE, rows * found.norms[own], 0.0)
        names = [labels[n] for n in own.tolist()]
        yield Combination(names, [_formula(row, names, x[own]) for row in rows])


def _formula(slopes: Array, labels: Sequence[str], x: Array) -> str:
    """A plain sum or a product of round powers, if one has these slopes. Otherwise the sum that has them."""
    used = np.flatnonzero(slopes)
    names, factors = [labels[n] for n in used.tolist()], slopes[used] / slopes[used[0]]
    powers = factors * x[used] / (x[used[0]] or np.nan)
    nearest = _POWERS[np.abs(powers[:, None] - _POWERS).argmin(axis=1)]
    is_plain_sum = np.allclose(np.abs(factors), 1.0, rtol=_NEGLIGIBLE)
    if not is_plain_sum and nearest.all() and np.allclose(powers, nearest, rtol=_NEGLIGIBLE):
        terms = [
            f"{'*' if power > 0 else '/'} {name}" + f"^{abs(power):g}" * (abs(power) != 1)
            for name, power in zip(names, nearest.tolist(), strict=True)
        ]
    else:
        terms = [
            f"{'+' if factor > 0 else '-'} {abs(factor):.3g} * {name}".replace(" 1 * ", " ", 1)
            for name, factor in zip(
                names, (np.sign(factors) if is_plain_sum else factors).tolist(), strict=True
            )
        ]
    return " ".join(terms)[2:]
