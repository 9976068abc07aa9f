"""A problem whose functions, gradients and Lipschitz constants are known."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import LinearConstraint

from asyncdfo._base.types import Array, Indices, Mask
from asyncdfo.problem import OutputConstraint

LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Chart:
    """Coordinates d about a centre: u − centre, or centre · log(u / centre) on a log scale."""

    centre: Array
    log: Mask

    def __call__(self, u: Array) -> Array:
        d = u - self.centre
        d[self.log] = self.centre[self.log] * np.log(u[self.log] / self.centre[self.log])
        return d

    def slopes(self, u: Array) -> Array:
        return np.divide(self.centre, u, out=np.ones(u.size), where=self.log)


@dataclass(frozen=True, kw_only=True)
class Curve:
    """With d = chart(u): level + slope·d + ½ d·hessian·d + ripples + a kink.

    A ripple is height · log cosh(wave·d + phase), or with `convex` false height · cos(wave·d + phase).
    The kink is max(0, normal·d + ½ Σ bend·d²).
    """

    chart: Chart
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
        d = self.chart(u)
        angles = self.waves @ d + self.phases
        ripples = np.logaddexp(angles, -angles) if self.convex else np.cos(angles)
        kink = max(0.0, self._edge(d))
        return float(self.level + (self.slope + self.hessian @ d / 2) @ d + self.heights @ ripples + kink)

    def _edge(self, d: Array) -> float:
        return float((self.normal + self.bend * d / 2) @ d)

    def gradient(self, u: Array) -> Array:
        d = self.chart(u)
        angles = self.waves @ d + self.phases
        ripples = np.tanh(angles) if self.convex else -np.sin(angles)
        kink = (self.normal + self.bend * d) * (self._edge(d) > 0)
        along = self.slope + self.hessian @ d + (self.heights * ripples) @ self.waves + kink
        return np.asarray(along * self.chart.slopes(u))

    def lipschitz(self, scale: Array) -> float:
        """Of the gradient in u / scale or log(u) / scale, away from the kink. A scale of 0 fixes an input."""
        scale = np.where(self.chart.log, self.chart.centre * scale, scale)
        bound = self.hessian + (self.waves.T * self.heights) @ self.waves + np.diag(self.bend)
        return float(np.linalg.eigvalsh(bound * np.outer(scale, scale))[-1])


@dataclass(frozen=True, kw_only=True)
class SteepCurve(Curve):
    """The exponential of a curve, as leaks and error rates are. It goes on as a line before it overflows."""

    def __call__(self, u: Array) -> float:
        exponent = super().__call__(u)
        return math.exp(min(exponent, LARGEST_EXPONENT)) * (1.0 + max(exponent - LARGEST_EXPONENT, 0.0))

    def gradient(self, u: Array) -> Array:
        return math.exp(min(super().__call__(u), LARGEST_EXPONENT)) * super().gradient(u)

    def lipschitz(self, scale: Array) -> float:
        return math.inf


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
class Formula:
    """Of all of x, with d = chart(x): the root √(1 + (wave·d + phase)²), or the larger of that and a line.

    The line, if there is one, is √(1 + phase²) + slope·d. So the two meet at the centre.
    """

    chart: Chart = field(repr=False)
    wave: Array
    phase: float
    slope: Array | None

    def root(self, x: Array) -> float:
        return math.hypot(1.0, self.wave @ self.chart(x) + self.phase)

    def pieces(self, x: Array) -> list[tuple[float, Array]]:
        """The value and the gradient of the root, and of the line."""
        d, slopes, root = self.chart(x), self.chart.slopes(x), self.root(x)
        pieces = [(root, (self.wave @ d + self.phase) / root * self.wave * slopes)]
        if self.slope is not None:
            pieces.append((math.hypot(1.0, self.phase) + float(self.slope @ d), self.slope * slopes))
        return pieces

    def __call__(self, x: Array) -> float:
        return float(max(value for value, _ in self.pieces(x)))

    def gradient(self, x: Array) -> Array:
        return max(self.pieces(x), key=lambda piece: piece[0])[1]

    def __str__(self) -> str:
        root = f"sqrt(1 + ({self._affine(self.wave, self.phase)})^2)"
        if self.slope is None:
            return root
        return f"max({root}, {self._affine(self.slope, math.hypot(1.0, self.phase))})"

    def _affine(self, factors: Array, constant: float) -> str:
        parts = [f"({constant})"]
        for entry in np.flatnonzero(factors):
            centre, name = self.chart.centre[entry], f"x[{entry}]"
            d = f"{centre} * log({name} / {centre})" if self.chart.log[entry] else f"({name} - ({centre}))"
            parts.append(f"({factors[entry]}) * {d}")
        return " + ".join(parts)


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
    log: Mask | bool = False
    """The variables on a log scale. Convexity is in their logarithms, unless they start low."""
    units: Array | float = 1.0
    """For each variable, a length over which the functions bend."""
    charge: tuple[float, Formula] | None = None
    """A weight and a formula, which the objective adds to the costs."""
    caps: Mapping[str, tuple[Formula, float]] = field(default_factory=dict)
    """More constraints: a formula, and the most that it may be."""
    steps: Array | None = None
    """Of each variable's grid, or 0. The grids pass through `solution`, but a local run need not find it."""

    def penalty(self, x: Array) -> float:
        """What the regularizers charge at x."""
        return float(self.l1 @ np.abs(x) + self.ridge @ x**2 / 2)

    def objective(self, x: Array) -> float:
        total = sum(term.cost(x[term.index]) for term in self.terms) + self.penalty(x)
        if self.charge:
            total += self.charge[0] * self.charge[1](x)
        return -total if self.maximize else total
