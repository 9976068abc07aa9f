"""A convex quadratic plus g: what the x̄ update and the joint step both come down to."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array, vstack

from asyncdfo._admm import settings
from asyncdfo._admm.form import Form
from asyncdfo._admm.qp.symmetric import Pattern, Solve
from asyncdfo._base.types import Array, Indices, Mask


@dataclass(frozen=True, slots=True)
class Pieces:
    """Affine functions of the step. Each set adds its maximum to the objective; set -1 is held below zero."""

    matrix: csr_array
    offset: Array
    sets: Indices


def joined(parts: Sequence[Pieces | None]) -> Pieces | None:
    found = [each for each in parts if each is not None and len(each.sets)]
    if len(found) < 2:
        return next(iter(found), None)
    offsets, sets = (np.concatenate([getattr(each, name) for each in found]) for name in ("offset", "sets"))
    return Pieces(csr_array(vstack([each.matrix for each in found])), offsets, sets)


def walls_of_pieces(
    form: Form, point: Array, inputs: Indices, outputs: Indices, cuts: Array, reach: float = 0.0
) -> Pieces:
    """Each limit on an output with kinks holds for all its pieces, and not only for the one at `point`.

    `cuts` has, by piece and output, the piece's distance from the output at that point and its slopes.
    A piece is taken to lie that far on the safe side of a limit, as those of a maximum do below an upper one.
    One that misses the limit must come as much nearer as a move of `reach` in each input can bring it.
    """
    entries, rows = form.matrix[:, outputs].tocoo(), form.matrix @ point
    matrices, offsets = [csr_array((0, point.size))], [np.zeros(0)]
    for row, output, factor in zip(entries.row, entries.col, entries.data, strict=True):
        own = cuts[:, output] / form.scale[outputs[output]]
        slopes = np.tile(form.matrix[[row]].toarray(), (len(own), 1))
        slopes[:, outputs[output]] = 0.0
        slopes[:, inputs] += factor * own[:, 1:]
        for sign, limit in ((1.0, form.high[row]), (-1.0, form.low[row])):
            if np.isfinite(limit) and form.low[row] < form.high[row]:
                matrices.append(csr_array(sign * slopes))
                misses = sign * (rows[row] - limit) - abs(factor) * own[:, 0]
                offsets.append(np.minimum(misses, reach * np.linalg.norm(slopes, axis=1)))
    offset = np.concatenate(offsets)
    return Pieces(csr_array(vstack(matrices)), offset, np.full(offset.size, -1))


@dataclass(frozen=True, slots=True)
class Program:
    """min gradient·δ + ½ δ·hessian·δ + pieces(δ) + g(base + δ), with g's smooth part added in."""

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
    """Whether to undo even a rounding error by which `base` is outside the polyhedron."""
    enough: float = settings.QP_ZERO
    """In units: how far an answer may miss the rows, if the solver can do no better."""
    curvature: float | None = None
    """What is typical of the objective, if penalties make the Hessian no guide to that."""


@dataclass(frozen=True, slots=True)
class Solution:
    point: Array
    prices: Array
    """The change of the minimum for one more unit on each row."""
    piece_weights: Array = field(default_factory=lambda: np.empty(0))


def is_inside(form: Form, point: Array, share: float) -> bool:
    """Whether the point meets the linear constraints, to this share of its size."""
    return bool(outside(form, point) <= share * (1.0 + np.abs(point).max(initial=0.0)))


def outside(form: Form, point: Array) -> float:
    """By how much the point misses the linear constraints."""
    rows = form.matrix @ point
    return float(np.maximum(form.low - rows, rows - form.high).max(initial=0.0))
