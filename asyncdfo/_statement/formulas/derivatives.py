"""The exact value, gradient and Hessian of a formula, carried forward through its atoms."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from asyncdfo._base.types import Array
from asyncdfo._statement.language.graph import Atom, Graph, Linear

BESIDE_ZERO = 1e-6
"""A root is infinitely steep at 0. It gets the derivatives from this share of a scale further on."""
STEEPEST = 1e150
"""The square of a derivative must not overflow."""


class _Jet(NamedTuple):
    value: float
    gradient: Array
    hessian: Array


class Smooth:
    """One addend, as a function of the few unknowns and entries that it depends on."""

    def __init__(self, graph: Graph, linear: Linear) -> None:
        self.inputs, between = graph.reach(linear)
        self.linear = linear
        self._steps = [(column, graph.atoms[column - graph.size]) for column in between]

    def expand(self, scale: Array, point: Array) -> tuple[float, Array, Array] | None:
        """In the scaled inputs. At a kink, the derivatives are those of the first active branch."""
        zero = _Jet(0.0, np.zeros(scale.size), np.zeros((scale.size, scale.size)))
        with np.errstate(all="ignore"):
            jets = {
                column: _Jet(value, axis, zero.hessian)
                for column, value, axis in zip(
                    self.inputs, (point * scale).tolist(), np.diag(scale), strict=True
                )
            }
            for column, atom in self._steps:
                operands = [_sum(operand, jets, zero) for operand in atom.operands]
                if math.isnan(value := atom.value([operand.value for operand in operands])):
                    return None
                jets[column] = _step(atom, operands, value)
            value, gradient, hessian = _sum(self.linear, jets, zero)
        return (value, _finite(gradient), _finite(hessian)) if math.isfinite(value) else None


def _finite(array: Array) -> Array:
    return (
        array.copy() if (np.abs(array) < STEEPEST).all() else np.nan_to_num(array).clip(-STEEPEST, STEEPEST)
    )


def _sum(linear: Linear, jets: Mapping[int, _Jet], zero: _Jet) -> _Jet:
    value, gradient, hessian = linear.constant, zero.gradient, zero.hessian
    for column, factor in linear.terms:
        jet = jets[column]
        value, gradient = value + factor * jet.value, gradient + factor * jet.gradient
        if jet.hessian is not zero.hessian:
            hessian = hessian + factor * jet.hessian
    return _Jet(value, gradient, hessian)


def _step(atom: Atom, operands: Sequence[_Jet], value: float) -> _Jet:
    if atom.function == "max":
        return max(operands, key=lambda operand: operand.value)
    if atom.function == "product":
        return reduce(_times, operands)
    (inner,) = operands
    slope, bend = _slopes(atom, inner, value)
    return _Jet(
        value, slope * inner.gradient, slope * inner.hessian + bend * np.outer(inner.gradient, inner.gradient)
    )


def _times(a: _Jet, b: _Jet) -> _Jet:
    cross = np.outer(a.gradient, b.gradient)
    return _Jet(
        a.value * b.value,
        a.value * b.gradient + b.value * a.gradient,
        a.value * b.hessian + b.value * a.hessian + cross + cross.T,
    )


def _slopes(atom: Atom, inner: _Jet, value: float) -> tuple[float, float]:
    """The first and second derivative of a function of one number."""
    x, power = np.float64(inner.value), atom.exponent
    match atom.function:
        case "exp":
            return value, value
        case "log":
            return 1 / x, -1 / (x * x)
        case "sin":
            return math.cos(x), -value
        case "cos":
            return -math.sin(x), -value
        case "tan":
            return 1 + value * value, 2 * value * (1 + value * value)
    near = x
    if x == 0 and power < 2:
        near = BESIDE_ZERO * (np.abs(inner.gradient).max(initial=0) + np.abs(inner.hessian).max(initial=0))
        if near == 0:
            return 0.0, 0.0
    return power * (near if power < 1 else x) ** (power - 1), power * (power - 1) * near ** (power - 2)
