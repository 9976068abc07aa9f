"""Known convex terms of the objective. They are handled exactly and cost no call.

A regularizer always penalizes: under `maximize` it is subtracted from the profit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from numpy.typing import ArrayLike

from asyncdfo._base.types import Array


@dataclass(frozen=True)
class L1:
    """Σ weight · |x|. Entries that it drives to zero are exactly zero."""

    weight: ArrayLike = 1.0


@dataclass(frozen=True)
class Ridge:
    """Σ weight/2 · x²."""

    weight: ArrayLike = 1.0


@dataclass(frozen=True)
class Box:
    """lower ≤ x ≤ upper, on top of the variables' own bounds."""

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf


@dataclass(frozen=True)
class NonNegative:
    """x ≥ 0."""


@dataclass(frozen=True)
class Prox:
    """A convex term of your own."""

    value: Callable[[Array], float]
    """`value(x)` is the term at x."""
    prox: Callable[[Array, float], Array]
    """`prox(v, step)` is the x that minimizes value(x) + ‖x − v‖² / (2 · step)."""


Regularizer: TypeAlias = L1 | Ridge | Box | NonNegative | Prox
