"""The proof that a block passes the gate with: a fully linear model whose projected gradient is small.

Let each of the block's values v_k have a gradient with Lipschitz constant L_k, let w_k be its weight in the
subproblem's gradient (1 for the cost, ρ·(h_k − target_k) for an output), and let L = Σ |w_k| L_k.

1. Take n samples at offsets s_j, the rows of S. The simplex gradient ĝ = S⁻¹(v(x + s_j) − v(x)) is off by at
   most L_k·E in each entry, where E = ½ max(|S⁻¹| ‖s_j‖²) depends on the geometry alone. The model counts as
   fully linear on the radius Δ when E ≤ κΔ, with κ = POISEDNESS·√n. Forward differences have E = Δ/2.
   The same ĝ serves a point at a distance d from x, with E + d.
2. Every other sample gives a lower bound c_k ≤ L_k, from how far it lies off that plane.
3. With G the subproblem's gradient built from ĝ, and d_j = D_j + κ Σ |w_k| c_k, the rule is that the step
   −G_j/d_j, cut at the bounds, is no longer than Δ in any entry. D_j is the penalty's own curvature: ρ_j for
   a shared input, plus Σ ρ_k ‖ĝ_k‖∞² over the coupled outputs.

So for the true gradient ∇ of the subproblem, and any D ≥ max D_j, each entry of the projected gradient obeys

    M·|x − clip(x − ∇/M)| ≤ (D + 2κL)·Δ,    where M = D + κL.

That is the bound C·Δ with C = D + 2κL. For an output, ‖ĝ_k‖∞ ≤ ‖∇h_k‖∞ + κ·L_k·Δ gives a D.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgeqp3, dgesv

from asyncdfo._base.types import Array, Indices
from asyncdfo._dfo import settings


def poisedness(size: int) -> float:
    """κ, for a block of this many inputs."""
    return settings.POISEDNESS * math.sqrt(size)


@dataclass(frozen=True, slots=True)
class Simplex:
    """The n samples that determine the gradient best."""

    members: Indices
    inverse: Array
    error: float
    """E."""


def best_simplex(offsets: Array, nearest: float) -> Simplex | None:
    """The n samples with the least error E, chosen greedily by QR with pivoting. None if they span nothing.

    A sample within `nearest` counts as that far off, since noise spoils what it gains by being near.
    """
    count, size = offsets.shape
    if count < size:
        return None
    squares = np.einsum("ij,ij->i", offsets, offsets) + nearest**2
    members = dgeqp3(offsets.T / squares)[1][:size].astype(np.intp) - 1
    *_, inverse, singular = dgesv(offsets[members], np.eye(size))
    if singular:
        return None
    return Simplex(members, inverse, 0.5 * float((np.abs(inverse) @ squares[members]).max()))


@dataclass(frozen=True, slots=True)
class SimplexGradient:
    """For each value, the simplex gradient at `base`, and the lower bound c on its Lipschitz constant."""

    base: Array
    error: float
    gradients: Array
    lipschitz: Array

    def error_at(self, point: Array) -> float:
        """E for another point: E + d."""
        return self.error + float(np.linalg.norm(point - self.base))


def measure(simplex: Simplex, base: Array, offsets: Array, changes: Array, noise: Array) -> SimplexGradient:
    """Steps 1 and 2 of the derivation: each value's simplex gradient ĝ, and its bound c."""
    gradient = simplex.inverse @ changes[simplex.members]
    squares = np.einsum("ij,ij->i", offsets, offsets)
    mixture = np.abs(offsets @ simplex.inverse)
    off_plane = np.abs(changes - offsets @ gradient) - 2.0 * (1.0 + mixture.sum(axis=1))[:, None] * noise
    reach = squares + mixture @ squares[simplex.members]
    return SimplexGradient(
        base, simplex.error, gradient.T, (2.0 * off_plane / reach[:, None]).max(axis=0, initial=0.0)
    )


def is_stationary(gradient: Array, curvature: Array, lower: Array, upper: Array, radius: float) -> bool:
    """The rule of step 3. `lower` and `upper` are the offsets of the bounds."""
    room = np.where(gradient > 0, -lower, upper)
    return bool(((room <= radius) | (np.abs(gradient) <= curvature * radius)).all())
