"""A problem whose functions, gradients and Lipschitz constants are known."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import LinearConstraint

from asyncdfo._base.types import Array, Indices
from asyncdfo.problem import OutputConstraint


@dataclass(frozen=True, kw_only=True)
class Curve:
    """With d = u − centre: level + slope·d + ½ d·hessian·d + ripples + a kink.

    A ripple is height · log cosh(wave·d + phase), or with `convex` false height · cos(wave·d + phase).
    The kink is max(0, normal·d + ½ Σ bend·d²).
    """

    centre: Array
    level: float
    slope: Array
    hessian: Array
    heights: Array
    waves: Array
    phases: Array
    convex: bool
    normal: Array
    bend: Array

    def __call__(self, u: Array) -> float:
        d = u - self.centre
        angles = self.waves @ d + self.phases
        ripples = np.logaddexp(angles, -angles) if self.convex else np.cos(angles)
        kink = max(0.0, self._edge(d))
        return float(self.level + (self.slope + self.hessian @ d / 2) @ d + self.heights @ ripples + kink)

    def _edge(self, d: Array) -> float:
        return float((self.normal + self.bend * d / 2) @ d)

    def gradient(self, u: Array) -> Array:
        d = u - self.centre
        angles = self.waves @ d + self.phases
        ripples = np.tanh(angles) if self.convex else -np.sin(angles)
        kink = (self.normal + self.bend * d) * (self._edge(d) > 0)
        return np.asarray(self.slope + self.hessian @ d + (self.heights * ripples) @ self.waves + kink)

    def lipschitz(self, scale: Array) -> float:
        """Of the gradient with respect to u / scale, away from the kink. An input of scale 0 is fixed."""
        bound = self.hessian + (self.waves.T * self.heights) @ self.waves + np.diag(self.bend)
        return float(np.linalg.eigvalsh(bound * np.outer(scale, scale))[-1])


@dataclass(frozen=True, kw_only=True)
class Term:
    """One black box. `term(x)` takes its own inputs, and gives its outputs by name. It can be pickled."""

    index: Indices
    """The entries of the problem's x that it takes."""
    smooth: bool
    cost: Curve = field(repr=False)
    """For a minimization."""
    outputs: Mapping[str, Curve] = field(repr=False)
    maximize: bool = field(repr=False)

    def __call__(self, x: Array) -> dict[str, float]:
        outputs = {name: output(x) for name, output in self.outputs.items()}
        return {"cost": -self.cost(x) if self.maximize else self.cost(x), **outputs}


@dataclass(frozen=True, kw_only=True)
class Case:
    """A generated problem. Its constraints can be met, though not always at its start."""

    terms: tuple[Term, ...]
    x0: Array
    lower: Array
    upper: Array
    constraints: Mapping[str, LinearConstraint | OutputConstraint]
    l1: Array
    ridge: Array
    maximize: bool
    solution: Array
    """A stationary point. If the case is convex, it is the only one."""
    optimum: float | None
    """The best objective, or None if the case is not convex."""

    def penalty(self, x: Array) -> float:
        """What the regularizers charge at x."""
        return float(self.l1 @ np.abs(x) + self.ridge @ x**2 / 2)

    def objective(self, x: Array) -> float:
        total = sum(term.cost(x[term.index]) for term in self.terms) + self.penalty(x)
        return -total if self.maximize else total
