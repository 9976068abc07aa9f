"""Whether an atom rises or falls with each operand, as far as the bounds tell."""

import math

from asyncdfo._base.types import Array
from asyncdfo._statement.language.graph import Atom, Graph, Linear

_ANY, _POSITIVE, _NEGATIVE = (-math.inf, math.inf), (0.0, math.inf), (-math.inf, 0.0)


class Trends:
    def __init__(self, graph: Graph, lower: Array, upper: Array) -> None:
        """The bounds are those of the graph's unknowns."""
        self._graph, self._lower, self._upper = graph, lower, upper
        self._ranges: dict[int, tuple[float, float]] = {}

    def of(self, atom: Atom) -> list[int]:
        """For each operand: 1 if the atom never falls with it, -1 if it never rises, and otherwise 0."""
        match atom.function:
            case "exp" | "log" | "max":
                return [1] * len(atom.operands)
            case "product":
                signs = [self._sign(operand) for operand in atom.operands]
                unknown, known = signs.count(0), math.prod(filter(None, signs))
                return [0 if unknown > (sign == 0) else known * (sign or 1) for sign in signs]
            case "power":
                rising = 1 if atom.exponent > 0 else -1
                if not atom.exponent.is_integer():
                    return [rising]
                sign = self._sign(atom.operands[0])
                # A negative odd power falls on both sides of its pole, but not across it.
                return [rising * (sign if atom.exponent % 2 == 0 else int(rising > 0 or sign != 0))]
        return [0]

    def _sign(self, linear: Linear) -> int:
        low, high = self._range(linear)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def _range(self, linear: Linear) -> tuple[float, float]:
        low = high = linear.constant
        for column, factor in linear.terms:
            if column not in self._ranges:
                self._ranges[column] = self._range_of(column)
            least, most = sorted(factor * end for end in self._ranges[column])
            low, high = low + least, high + most
        return low, high

    def _range_of(self, column: int) -> tuple[float, float]:
        if (atom := self._graph.atom(column)) is None:
            return float(self._lower[column]), float(self._upper[column])
        match atom.function:
            case "max" | "entry":
                # As an entry of x̄, a maximum may lie anywhere above its operands.
                return max(self._range(operand)[0] for operand in atom.operands), math.inf
            case "sin" | "cos":
                return -1.0, 1.0
            case "product":
                sign = math.prod(self._sign(operand) for operand in atom.operands)
            case "power":
                sign = self._sign(atom.operands[0]) if atom.exponent % 2 == 1 else 1
            case _:
                sign = int(atom.function == "exp")
        return _POSITIVE if sign > 0 else _NEGATIVE if sign < 0 else _ANY
