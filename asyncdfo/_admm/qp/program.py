"""A convex quadratic plus g: what the x̄ update and the joint step both come down to."""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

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
